// Passes over the neurons, before and after the synapses are visited.

#include "activity.cuh"
#include "weight.cuh"

using Weight = WEIGHT;
using Sum = SumOf<Weight>;

// The shape of an array of (outer, neurons, inner), whose samples are the pairs (outer, inner).
struct Axes {
    u64 neurons, samples, inner;

    DEVICE u64 start(u64 sample) const { return sample / inner * inner * (neurons - 1) + sample; }
};

// What the operand holds: numbers of the weights' type, or events of some type.
enum class Signal : u64 { Number, Bool, I32, F16, Bf16, F32, F64 };

DEVICE bool is_active(const void* x, Signal signal, u64 at) {
    switch (signal) {
        case Signal::Number: return read(static_cast<const Weight*>(x), at) != 0;
        case Signal::Bool: return __ldg(static_cast<const unsigned char*>(x) + at);
        case Signal::I32: return __ldg(static_cast<const i32*>(x) + at) > 0;
        case Signal::F16: return read(static_cast<const f16*>(x), at) > 0;
        case Signal::Bf16: return read(static_cast<const bf16*>(x), at) > 0;
        case Signal::F32: return read(static_cast<const f32*>(x), at) > 0;
        default: return read(static_cast<const f64*>(x), at) > 0;
    }
}

// Writes the bits of `activity`, a word for each warp, and resets the count for `compact`.
KERNEL pack(const void* x, Signal signal, Axes axes, Activity activity, u64* count) {
    if (thread_id() == 0 && blockIdx.y == 0) *count = 0;
    for_each_tile(activity, [&](u64 tile) {
        u64 sample = tile * WARP + activity.sample();
        u64 start = axes.start(sample);
        ROLLED for (u64 word = warp_id(); word < activity.words_per_tile; word += warp_count()) {
            u64 neuron = word * activity.groups() + activity.group();
            bool exists = neuron < axes.neurons && sample < axes.samples;
            u32 bits = lanes_where(exists && is_active(x, signal, start + neuron * axes.inner));
            if (lane() == 0) activity.bits[tile * activity.words_per_tile + word] = bits;
        }
    });
}

// Copies `read(row, column)` to `write(row, column, value)`, a square at a time through shared
// memory, so that lanes read consecutive columns and write consecutive rows.
template <class Read, class Write>
DEVICE void transpose(u64 rows, u64 columns, Read read, Write write) {
    __shared__ Sum square[WARP][WARP + 1];  // The extra column spreads a column over all banks.
    ROLLED for (u64 row = u64(blockIdx.y) * WARP; row < rows; row += gridDim.y * WARP) {
        ROLLED for (u64 column = u64(blockIdx.x) * WARP; column < columns;
                    column += gridDim.x * WARP) {
            ROLLED for (u32 k = threadIdx.x / WARP; k < WARP; k += BLOCK / WARP) {
                if (row + k < rows && column + lane() < columns) {
                    square[k][lane()] = read(row + k, column + lane());
                }
            }
            __syncthreads();
            ROLLED for (u32 k = threadIdx.x / WARP; k < WARP; k += BLOCK / WARP) {
                if (row + lane() < rows && column + k < columns) {
                    write(row + lane(), column + k, square[lane()][k]);
                }
            }
            __syncthreads();
        }
    }
}

// Rearranges an operand as neurons by samples, where a batch across lanes reads it coalesced.
KERNEL stage(const Weight* x, Axes axes, Weight* staged) {
    transpose(
        axes.samples, axes.neurons,
        [&](u64 sample, u64 neuron) {
            return read(x, axes.start(sample) + neuron * axes.inner);
        },
        [&](u64 sample, u64 neuron, Sum value) {
            staged[neuron * axes.samples + sample] = Weight(value);
        });
}

// Rounds sums of neurons by samples to a result of other axes.
KERNEL unstage(const Sum* sums, Axes axes, Weight* y) {
    transpose(
        axes.neurons, axes.samples,
        [&](u64 neuron, u64 sample) { return read(sums, neuron * axes.samples + sample); },
        [&](u64 neuron, u64 sample, Sum value) {
            y[axes.start(sample) + neuron * axes.inner] = Weight(value);
        });
}

// Rounds sums to a result of the same axes.
KERNEL narrow(const Sum* sums, u64 count, Weight* y) {
    ROLLED for (u64 k = thread_id(); k < count; k += thread_count()) y[k] = Weight(read(sums, k));
}
