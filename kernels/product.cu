// The products along a route. They add to sums that start at zero.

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

// Calls `visit(tile, piece)` for this warp's share of the work.
template <class Visit>
DEVICE void share_out(Route<Index> route, Activity activity, Visit visit) {
    for_each_tile(activity, [&](u64 tile) {
        route.for_each_piece([&](Piece piece) { visit(tile, piece); });
    });
}

// From the synapses of the active inputs, in a sparse matrix or a dense one.
KERNEL push(Route<Index> route, Activity activity, Product product) {
    __builtin_assume(route.by_input());
    share_out(route, activity, [&](u64 tile, Piece piece) {
        route.for_each_synapse(piece, activity.masks(tile),
                               [&](Synapse synapse) { scatter(product, activity, tile, synapse); });
    });
}

// From entries in any order.
KERNEL list(Route<Index> route, Activity activity, Product product) {
    route.kind = Kind::List;  // As a constant, it leaves only the code for itself.
    share_out(route, activity, [&](u64 tile, Piece piece) {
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
    route.kind = Kind::Pull;
    share_out(route, activity, [&](u64 tile, Piece piece) {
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

// The spike gradient. The active inputs are those under the gate, and they get the sums, so here
// `x` is outputs by samples and `sums` inputs by samples.
KERNEL gated(Route<Index> route, Activity activity, Product product) {
    share_out(route, activity, [&](u64 tile, Piece piece) {
        auto add = [&](u64 input, u32 sample, Sum sum) {
            if (sum != 0) atomicAdd(product.sums + activity.at(input, tile, sample), sum);
        };
        // Where the piece has one input, the sum for the sample with this lane's number.
        Sum own = 0;
        route.for_each_synapse(piece, activity.masks(tile), [&](Synapse synapse) {
            Sum weight = product.weight(synapse);
            u32 samples = route.by_input() ? activity.mask(piece.neuron, tile) : synapse.mask;
            for_each_bit(samples, [&](u32 k) {
                Sum x = synapse.mask ? read(product.x, activity.at(synapse.output, tile, k)) : 0;
                Sum sum = x != 0 ? weight * x : 0;
                if (!route.by_input()) return add(synapse.input, k, sum);
                sum = sum_lanes(sum, 1, WARP);
                if (lane() == k) own += sum;
            });
        });
        add(piece.neuron, lane(), own);
    });
}
