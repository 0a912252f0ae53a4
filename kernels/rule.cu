// A learning rule. This is the walk around it: when the kernel is loaded, src/cuda/rule puts the
// rule's own instructions in place of `pmevent`.

#include "activity.cuh"
#include "route.cuh"

using Index = INDEX;

// The addresses of the rule's arrays, which only its own instructions read. It is made as long as
// they need, which is why it comes first.
struct Arrays {
    u64 addresses[1];
};

// Hands a synapse to the rule, in registers that src/cuda/rule knows by name.
DEVICE void run_rule(Synapse synapse, u32 group, u32 member) {
    asm volatile(
        "{\n"
        ".reg .b32 %%input, %%output, %%member, %%group;\n"
        ".reg .b64 %%slot;\n"
        "mov.b32 %%input, %0;\n"
        "mov.b32 %%output, %1;\n"
        "mov.b32 %%member, %2;\n"
        "mov.b64 %%slot, %3;\n"
        "mov.b32 %%group, %4;\n"
        "pmevent 0;\n"
        "}" ::"r"(u32(synapse.input)),
        "r"(u32(synapse.output)), "r"(member), "l"(synapse.slot), "r"(group)
        : "memory");
}

// The samples of `activity` are the members, each of which has states of its own.
//
// Along arrivals the inputs are bundles. If the rule asks for their neurons, `firsts` has the first
// bundle of each of those. It is null otherwise. A piece then carries its neuron in the lower half of
// that word, and its bundle in the upper.
//
// A long rule may take all the registers that a thread can have. Fewer blocks are then launched.
extern "C" __global__ void __launch_bounds__(BLOCK, 1)
    rule(Arrays arrays, Route<Index> route, Activity activity, const Index* firsts, u64 neurons) {
    Listing listing = route.listing();
    for_each_tile(activity, [&](u64 tile) {
        route.for_each_piece(listing, [&](Piece own) {
            u32 of_bundle = 0;
            if (firsts && own.start < own.end) {
                of_bundle = activity.mask(own.neuron, tile);
                own.neuron = own.neuron << 32 | group_of(firsts, neurons, own.neuron);
            }
            auto masks = [&](u64 input) { return firsts ? of_bundle : activity.mask(input, tile); };
            route.for_each_synapse(own, masks, [&](Synapse synapse) {
                u32 group = firsts ? synapse.input >> 32 : synapse.input;
                for_each_bit(synapse.mask,
                             [&](u32 k) { run_rule(synapse, group, tile * WARP + k); });
            });
        });
    });
}
