// Lists the rows that have work to do, and splits the long ones.

#include "activity.cuh"
#include "route.cuh"

using Index = INDEX;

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

// Without `indptr` each row spans all `entries`. Without `activity.bits` each row is active.
KERNEL compact(const Index* indptr, u64 rows, u64 entries, Activity activity, Pieces pieces) {
    ROLLED for (u64 first = u64(blockIdx.x) * BLOCK; first < rows; first += thread_count()) {
        u64 row = first + threadIdx.x;
        Piece whole{row, 0, 0};
        if (row < rows && (!activity.bits || activity.in_any_sample(row))) {
            whole = indptr ? span(indptr, row, entries) : Piece{row, 0, entries};
        }
        u64 k = reserve(pieces.count, (whole.end - whole.start + PIECE - 1) / PIECE);
        ROLLED for (u64 start = whole.start; start < whole.end && k < pieces.capacity;
                    start += PIECE) {
            pieces.list[k++] = {row, start, min(start + PIECE, whole.end)};
        }
    }
}
