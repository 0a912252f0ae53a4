// Plasticity: add a trace to the synapses of the inputs that fired, and clip them.

#include "activity.cuh"
#include "route.cuh"
#include "weight.cuh"

using Weight = WEIGHT;
using Index = INDEX;
using Sum = SumOf<Weight>;

// Each sample has its own row of `weights`, of `trace` and of `bounds`. NaN stays NaN.
KERNEL update(Route<Index> route, Activity activity, const Weight* trace, const Weight* bounds,
              Weight* weights) {
    auto learn = [&](Synapse synapse, u64 sample) {
        Weight& weight = weights[sample * route.entries + synapse.slot];
        Sum low = read(bounds, 2 * sample), high = read(bounds, 2 * sample + 1);
        Sum moved = widen(weight) + read(trace, sample * route.outputs + synapse.output);
        Sum raised = moved < low ? low : moved;
        weight = Weight(raised > high ? high : raised);
    };
    Listing listing = route.listing();
    for_each_tile(activity, [&](u64 tile) {
        route.walk(listing, activity.masks(tile), [&](Synapse synapse) {
            for_each_bit(synapse.mask, [&](u32 k) { learn(synapse, tile * WARP + k); });
        });
    });
}
