// Adding to the list of pieces.
#pragma once

#include "route.cuh"

// Reserves `wanted` elements for each thread of the block, in order, with one atomic for them all.
DEVICE u64 reserve(u64* count, u64 wanted) {
    constexpr u32 WARPS = BLOCK / WARP;
    __shared__ u64 totals[WARPS], starts[WARPS];
    u32 warp = threadIdx.x / WARP;
    u64 end = prefix_sum(wanted);
    if (lane() == WARP - 1) totals[warp] = end;
    __syncthreads();
    if (threadIdx.x == 0) {
        u64 total = 0;
        for (u32 k = 0; k < WARPS; ++k) total += totals[k];
        u64 start = total ? atomicAdd(count, total) : 0;
        for (u32 k = 0; k < WARPS; start += totals[k++]) starts[k] = start;
    }
    __syncthreads();
    return starts[warp] + end - wanted;
}

DEVICE u64 count_pieces(Piece whole) { return (whole.end - whole.start + PIECE - 1) / PIECE; }

// Lists the pieces of `whole` from place `k` on, as far as they fit. Returns the next place.
DEVICE u64 cut(Piece whole, Pieces pieces, u64 k) {
    ROLLED for (u64 start = whole.start; start < whole.end && k < pieces.capacity; start += PIECE) {
        pieces.list[k++] = {whole.neuron, start, min(start + PIECE, whole.end)};
    }
    return k;
}
