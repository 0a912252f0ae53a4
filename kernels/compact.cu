// Lists the rows that have work to do, and splits the long ones.

#include "activity.cuh"
#include "reserve.cuh"

using Index = INDEX;

// Without `indptr` each row spans all `entries`. Without `activity.bits` each row is active.
KERNEL compact(const Index* indptr, u64 rows, u64 entries, Activity activity, Pieces pieces) {
    ROLLED for (u64 first = u64(blockIdx.x) * BLOCK; first < rows; first += thread_count()) {
        u64 row = first + threadIdx.x;
        Piece whole{row, 0, 0};
        if (row < rows && (!activity.bits || activity.in_any_sample(row))) {
            whole = indptr ? span(indptr, row, entries) : Piece{row, 0, entries};
        }
        cut(whole, pieces, reserve(pieces.count, count_pieces(whole)));
    }
}
