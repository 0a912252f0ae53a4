// Finding, filling and freeing slots in rows that have spare ones.

#include "pieces.cuh"

using Index = INDEX;

// The column of a spare slot.
constexpr Index FREE = -1;
// The answer to an insertion into a full row, or to the removal of an absent synapse.
constexpr Index NO_SLOT = -1;
// The answer to a request that lies outside the matrix.
constexpr Index OUT_OF_RANGE = -2;

struct Rows {
    Index* indices;
    const Index* indptr;
    u64 rows, columns, entries;
};

struct Requests {
    const Index* rows;
    const Index* columns;
    Index* slots;
    u64 count;
    u64 remove;
};

// Has the warp serve one request. A slot is always read and written by the same lane, which
// therefore sees its own earlier changes without a barrier.
DEVICE Index serve(Rows matrix, Index row, Index column, bool remove) {
    if (as_offset(row) >= matrix.rows || as_offset(column) >= matrix.columns) return OUT_OF_RANGE;
    Piece slots = span(matrix.indptr, row, matrix.entries);
    Index chosen = NO_SLOT;
    ROLLED for (u64 first = slots.start; first < slots.end; first += WARP) {
        bool exists = first + lane() < slots.end;
        Index held = exists ? matrix.indices[first + lane()] : 0;
        u32 same = lanes_where(exists && held == column),
            spare = lanes_where(exists && held == FREE);
        if (same) {
            chosen = first + lowest(same);
            break;
        }
        if (spare && !remove && chosen == NO_SLOT) chosen = first + lowest(spare);
    }
    if (chosen != NO_SLOT && (chosen - slots.start) % WARP == lane()) {
        matrix.indices[chosen] = remove ? FREE : column;
    }
    return chosen;
}

// Requests must take effect in order, but only those for one row can affect each other. So each
// row belongs to one warp, and every warp looks through all the requests for its own.
KERNEL rewire(Rows matrix, Requests requests) {
    ROLLED for (u64 first = 0; first < requests.count; first += WARP) {
        u64 k = first + lane();
        Index row = k < requests.count ? __ldg(requests.rows + k) : 0;
        bool ours = k < requests.count && u32(row) % u32(warp_count()) == warp_id();
        for_each_bit(lanes_where(ours), [&](u32 source) {
            Index column = __ldg(requests.columns + first + source);
            Index slot = serve(matrix, from_lane(row, source), column, requests.remove);
            if (lane() == source) requests.slots[k] = slot;
        });
    }
}
