// The sparse products. They add to sums that start at zero.

#include "activity.cuh"
#include "route.cuh"
#include "weight.cuh"

using Weight = WEIGHT;
using Index = INDEX;
using Sum = SumOf<Weight>;

struct Product {
    const Weight* weights;
    // 1, or 0 if all synapses share one weight.
    u64 weight_stride;
    // Inputs by samples, or null for events.
    const Weight* x;
    // Outputs by samples.
    Sum* sums;

    DEVICE Sum weight(Synapse synapse) const {
        return synapse.mask ? read(weights, synapse.slot * weight_stride) : 0;
    }

    DEVICE Sum term(Sum weight, u64 at) const { return x ? weight * read(x, at) : weight; }
};

// Adds each lane's synapse to its output, in every sample in which it is active.
DEVICE void scatter(Product product, Activity activity, u64 tile, Synapse synapse) {
    auto add = [&](u64 input, u64 output, Sum weight, u32 sample) {
        Sum term = product.term(weight, activity.at(input, tile, sample));
        atomicAdd(product.sums + activity.at(output, tile, sample), term);
    };
    Sum own = product.weight(synapse);
    if (few_samples(synapse.mask)) {
        for_each_bit(synapse.mask, [&](u32 k) { add(synapse.input, synapse.output, own, k); });
        return;
    }
    activity.across_lanes(synapse.mask, [&](u32 source, bool active) {
        u64 input = from_lane(synapse.input, source), output = from_lane(synapse.output, source);
        Sum weight = from_lane(own, source);
        if (active) add(input, output, weight, activity.sample());
    });
}

// The same for one sample, with one atomic for each run of active lanes that share an output.
DEVICE void scatter_runs(Product product, Synapse synapse) {
    Sum term = synapse.mask ? product.term(product.weight(synapse), synapse.input) : 0;
    u32 active = lanes_where(synapse.mask);
    u32 earlier = active & ((1u << lane()) - 1);
    u64 previous = from_lane(synapse.output, earlier ? highest(earlier) : lane());
    bool head = synapse.mask && (!earlier || previous != synapse.output);
    u32 heads = lanes_where(head);
    if (heads != active) term = segment_sum(term, heads);
    if (head) atomicAdd(product.sums + synapse.output, term);
}

// Calls `visit(tile, piece)` for this warp's share of the work. The `kind` is a constant,
// so that each kernel has only the code for its own.
template <Kind kind, class Visit>
DEVICE void share_out(Route<Index>& route, Activity activity, Visit visit) {
    route.kind = kind;
    for_each_tile(activity, [&](u64 tile) {
        route.for_each_piece([&](Piece piece) { visit(tile, piece); });
    });
}

// From the rows of the active inputs.
KERNEL push(Route<Index> route, Activity activity, Product product) {
    share_out<Kind::Push>(route, activity, [&](u64 tile, Piece piece) {
        route.for_each_synapse(piece, activity.masks(tile),
                               [&](Synapse synapse) { scatter(product, activity, tile, synapse); });
    });
}

// From entries in any order.
KERNEL list(Route<Index> route, Activity activity, Product product) {
    share_out<Kind::List>(route, activity, [&](u64 tile, Piece piece) {
        route.for_each_synapse(piece, activity.masks(tile), [&](Synapse synapse) {
            if (activity.samples == 1) {
                scatter_runs(product, synapse);
            } else {
                scatter(product, activity, tile, synapse);
            }
        });
    });
}

// Along the rows of the outputs, with one atomic for each piece and sample.
KERNEL pull(Route<Index> route, Activity activity, Product product) {
    share_out<Kind::Pull>(route, activity, [&](u64 tile, Piece piece) {
        Sum sum = 0;
        route.for_each_synapse(piece, activity.masks(tile), [&](Synapse synapse) {
            Sum own = product.weight(synapse);
            activity.across_lanes(synapse.mask, [&](u32 source, bool active) {
                u64 input = from_lane(synapse.input, source);
                Sum weight = from_lane(own, source);
                if (active)
                    sum += product.term(weight, activity.at(input, tile, activity.sample()));
            });
        });
        sum = sum_lanes(sum, activity.width(), WARP);
        // A lane beyond the last sample was never active, so its sum is zero.
        if (activity.group() == 0 && sum != 0) {
            atomicAdd(product.sums + activity.at(piece.neuron, tile, lane()), sum);
        }
    });
}
