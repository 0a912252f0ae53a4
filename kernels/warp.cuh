// The shape of a launch, and what the lanes of a warp do together.
#pragma once

using u32 = unsigned int;
using u64 = unsigned long long;
using i32 = int;
using i64 = long long;

constexpr u32 WARP = 32;
constexpr u32 ALL_LANES = ~0u;
// The threads in a block, as in src/cuda/modules.rs. Every kernel works with any number of blocks.
constexpr u32 BLOCK = 256;

// Four blocks to a multiprocessor allow 64 registers. Left to itself, ptxas spills to fit more. A
// launch has no more blocks than fit at once, which the driver tells for each kernel.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 4)
#define DEVICE __device__ __forceinline__
// For loops that wait on memory, where unrolling would only make the shipped code longer.
#define ROLLED _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")

DEVICE u32 lane() { return threadIdx.x % WARP; }
DEVICE u64 thread_id() { return u64(blockIdx.x) * BLOCK + threadIdx.x; }
DEVICE u64 thread_count() { return u64(gridDim.x) * BLOCK; }
DEVICE u64 warp_id() { return thread_id() / WARP; }
DEVICE u64 warp_count() { return thread_count() / WARP; }

// The lowest `count` bits, for a count from 1 to 32.
DEVICE u32 low_bits(u32 count) { return ALL_LANES >> (WARP - count); }
DEVICE u32 lowest(u32 bits) { return __ffs(bits) - 1; }
DEVICE u32 highest(u32 bits) { return WARP - 1 - __clz(bits); }

template <class Visit>
DEVICE void for_each_bit(u32 bits, Visit visit) {
    ROLLED for (; bits; bits &= bits - 1) visit(lowest(bits));
}

// The last number below `count`, a power of two, for which `holds` is true. It is so up to some
// number and not after it, and 0 is not asked about.
template <class Test>
DEVICE u32 last_where(u32 count, Test holds) {
    u32 last = 0;
    ROLLED for (u32 step = count / 2; step; step /= 2) last += holds(last + step) ? step : 0;
    return last;
}

DEVICE u32 lanes_where(bool vote) { return __ballot_sync(ALL_LANES, vote); }

template <class T>
DEVICE T from_lane(T value, u32 source) {
    return __shfl_sync(ALL_LANES, value, source);
}

// The sum over the lanes whose numbers differ only in the bits from `low` up to below `high`.
template <class T>
DEVICE T sum_lanes(T value, u32 low, u32 high) {
    ROLLED for (u32 bit = low; bit < high; bit *= 2) {
        value += __shfl_xor_sync(ALL_LANES, value, bit);
    }
    return value;
}

// The sum over this lane and those below it.
template <class T>
DEVICE T prefix_sum(T value) {
    ROLLED for (u32 distance = 1; distance < WARP; distance *= 2) {
        T below = __shfl_up_sync(ALL_LANES, value, distance);
        if (lane() >= distance) value += below;
    }
    return value;
}

// The sum over this lane and those above it, up to the next lane in `heads`.
template <class T>
DEVICE T segment_sum(T value, u32 heads) {
    u32 later = heads >> lane() >> 1;
    u32 reach = later ? lowest(later) : WARP - 1 - lane();
    for (u32 distance = 1; distance < WARP; distance *= 2) {
        T above = __shfl_down_sync(ALL_LANES, value, distance);
        if (distance <= reach) value += above;
    }
    return value;
}
