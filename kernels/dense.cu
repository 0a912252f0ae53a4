// The product of events and a dense matrix. It adds to sums that start at zero.

#include "activity.cuh"
#include "route.cuh"
#include "weight.cuh"

using Weight = WEIGHT;
using Sum = SumOf<Weight>;

struct Dense {
    const Weight* weights;
    u64 outputs, input_stride, output_stride;
};

// A warp takes 32 outputs, one sample and a slice of the active inputs, which `active` lists as
// one piece each. Its lanes test 32 inputs at once, and then add the weights of those that fired.
KERNEL dense(Dense matrix, Activity activity, Pieces active, Sum* sums) {
    constexpr u64 SLICE = 4 * WARP;
    u64 count = active.size(), strips = (matrix.outputs + WARP - 1) / WARP;
    u64 tasks = (count + SLICE - 1) / SLICE * strips;
    ROLLED for (u64 sample = blockIdx.y; sample < activity.samples; sample += gridDim.y) {
        ROLLED for (u64 task = warp_id(); task < tasks; task += warp_count()) {
            u64 output = task % strips * WARP + lane(), start = task / strips * SLICE;
            Sum sum = 0;
            ROLLED for (u64 first = start; first < min(start + SLICE, count); first += WARP) {
                bool listed = first + lane() < count;
                u64 own = listed ? active.list[first + lane()].neuron : 0;
                bool fired = listed && activity.mask(own, sample / WARP) >> sample % WARP & 1;
                for_each_bit(lanes_where(fired), [&](u32 source) {
                    u64 row = from_lane(own, source) * matrix.input_stride;
                    if (output < matrix.outputs) {
                        sum += read(matrix.weights, row + output * matrix.output_stride);
                    }
                });
            }
            if (sum != 0) atomicAdd(sums + output * activity.samples + sample, sum);
        }
    }
}
