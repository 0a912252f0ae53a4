// Sums that one launch clears and the next one adds to.
#pragma once

#include "warp.cuh"

struct Zeros {
    u32* words;
    u64 count;
    // The count for `Rounding`, which starts at zero too, or null.
    u32* finished;

    DEVICE void clear() const {
        if (blockIdx.y) return;
        if (finished && thread_id() == 0) *finished = 0;
        ROLLED for (u64 k = thread_id(); k < count; k += thread_count()) words[k] = 0;
    }
};

// Whether all the other blocks have been here, and so what they wrote can be read. None waits.
DEVICE bool is_last_block(u32* finished) {
    __shared__ u32 earlier;
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) {
        __threadfence();
        earlier = atomicAdd(finished, 1);
        __threadfence();
    }
    __syncthreads();
    return earlier == gridDim.x * gridDim.y - 1;
}

// Has the launch that adds to sums also round them to 16 bits, which spares one.
template <class Weight>
struct Rounding {
    // The result, or null if the sums are left as they are.
    Weight* y;
    u64 count;
    u32* finished;

    // All threads call this when they have added their last term.
    template <class Sum>
    DEVICE void finish(const Sum* sums) const {
        if (sizeof(Weight) == sizeof(Sum) || !y || !is_last_block(finished)) return;
        constexpr u32 IN_FLIGHT = 8;  // One block has only these to hide the latency with.
        ROLLED for (u64 first = threadIdx.x; first < count; first += IN_FLIGHT * BLOCK) {
            u32 left = min(count - first, u64(IN_FLIGHT * BLOCK));
            Sum own[IN_FLIGHT];
            UNROLLED for (u32 k = 0; k < IN_FLIGHT; ++k) {
                own[k] = k * BLOCK < left ? sums[first + k * BLOCK] : 0;
            }
            UNROLLED for (u32 k = 0; k < IN_FLIGHT; ++k) {
                if (k * BLOCK < left) y[first + k * BLOCK] = Weight(own[k]);
            }
        }
    }
};
