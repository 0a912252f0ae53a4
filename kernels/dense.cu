// The product of events and a dense matrix. It adds to sums that start at zero.

#include "activity.cuh"
#include "axes.cuh"
#include "sums.cuh"
#include "weight.cuh"

using Weight = WEIGHT;
using Sum = SumOf<Weight>;

// The outputs of a thread, as in src/cuda/job.rs. It has a load in flight for each.
constexpr u32 OUTPUTS = 4;

struct Dense {
    const Weight* weights;
    u64 inputs, input_stride, output_stride;
    // With the axes of the result.
    Sum* sums;
    Axes axes;
};

// Adds the weights of those inputs from `first` on that have a bit in `fired`. A warp has
// consecutive outputs, and this thread those from `output` on that have its lane.
DEVICE void add_rows(Dense matrix, u64 sample, const u32* fired, u64 first, u64 output) {
    Sum sums[OUTPUTS] = {};
    u64 offsets[OUTPUTS];
    UNROLLED for (u32 k = 0; k < OUTPUTS; ++k) {
        // Beyond the end it reads the last output, so that no branch lies between the loads.
        offsets[k] = min(output + k * WARP, matrix.axes.neurons - 1) * matrix.output_stride;
    }
    ROLLED for (u32 word = 0; word < BLOCK / WARP; ++word) {
        for_each_bit(fired[word], [&](u32 bit) {
            const Weight* row = matrix.weights + (first + word * WARP + bit) * matrix.input_stride;
            UNROLLED for (u32 k = 0; k < OUTPUTS; ++k) sums[k] += read(row, offsets[k]);
        });
    }
    Sum* own = matrix.sums + matrix.axes.start(sample);
    UNROLLED for (u32 k = 0; k < OUTPUTS; ++k, output += WARP) {
        if (output < matrix.axes.neurons && sums[k] != 0) {
            atomicAdd(own + output * matrix.axes.inner, sums[k]);
        }
    }
}

// A block takes one sample, a strip of the outputs, and an input for each thread to test.
KERNEL dense(Dense matrix, Activity activity, Rounding<Weight> rounding) {
    constexpr u64 STRIP = BLOCK * OUTPUTS;
    __shared__ u32 fired[BLOCK / WARP];
    u64 strips = (matrix.axes.neurons + STRIP - 1) / STRIP;
    u64 tasks = (matrix.inputs + BLOCK - 1) / BLOCK * strips;
    ROLLED for (u64 sample = blockIdx.y; sample < activity.samples; sample += gridDim.y) {
        ROLLED for (u64 task = blockIdx.x; task < tasks; task += gridDim.x) {
            u64 first = task / strips * BLOCK, input = first + threadIdx.x;
            u32 mask = input < matrix.inputs ? activity.mask(input, sample / WARP) : 0;
            u32 bits = lanes_where(mask >> sample % WARP & 1), warp = threadIdx.x / WARP;
            if (lane() == 0) fired[warp] = bits;
            __syncthreads();
            u64 output = task % strips * STRIP + warp * WARP * OUTPUTS + lane();
            if (output < matrix.axes.neurons) add_rows(matrix, sample, fired, first, output);
            __syncthreads();
        }
    }
    rounding.finish(matrix.sums);
}
