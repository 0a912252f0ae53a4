// Gives a batch other axes, or another type.

#include "axes.cuh"
#include "weight.cuh"

using Weight = WEIGHT;
using Sum = SumOf<Weight>;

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
