// Finding, filling and freeing slots in rows that have spare ones.

#include "pieces.cuh"

using Index = INDEX;

// The column of a spare slot.
constexpr Index FREE = -1;
// The answer to an insertion into a full row, or to any other request for an absent synapse.
constexpr Index NO_SLOT = -1;
// The answer to a request that lies outside the matrix, or is for a new synapse that exists.
constexpr Index SKIPPED = -2;

// As in src/calls.rs.
enum Action : u64 { INSERT, INSERT_NEW, REMOVE, SCAN };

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
    Action action;
};

DEVICE bool is_outside(Rows matrix, Index row, Index column) {
    return as_offset(row) >= matrix.rows || as_offset(column) >= matrix.columns;
}

// Has the warp serve one request. A slot is always read and written by the same lane, which
// therefore sees its own earlier changes without a barrier.
DEVICE Index serve(Rows matrix, Index row, Index column, Action action) {
    if (is_outside(matrix, row, column)) return SKIPPED;
    bool inserts = action == INSERT || action == INSERT_NEW;
    Piece slots = span(matrix.indptr, row, matrix.entries);
    Index chosen = NO_SLOT;
    ROLLED for (u64 first = slots.start; first < slots.end; first += WARP) {
        bool exists = first + lane() < slots.end;
        Index held = exists ? matrix.indices[first + lane()] : 0;
        u32 same = lanes_where(exists && held == column),
            spare = lanes_where(exists && held == FREE);
        if (same) {
            if (action == INSERT_NEW) return SKIPPED;
            chosen = first + lowest(same);
            break;
        }
        if (spare && inserts && chosen == NO_SLOT) chosen = first + lowest(spare);
    }
    if (action != SCAN && chosen != NO_SLOT && (chosen - slots.start) % WARP == lane()) {
        matrix.indices[chosen] = inserts ? column : FREE;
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
            Index slot = serve(matrix, from_lane(row, source), column, requests.action);
            if (lane() == source) requests.slots[k] = slot;
        });
    }
}

// A search changes nothing, so any warp may take any request.
KERNEL scan(Rows matrix, Requests requests) {
    ROLLED for (u64 k = warp_id(); k < requests.count; k += warp_count()) {
        Index slot = serve(matrix, __ldg(requests.rows + k), __ldg(requests.columns + k), SCAN);
        if (lane() == 0) requests.slots[k] = slot;
    }
}

// The search in sorted rows, where each thread takes a request.
KERNEL bisect(Rows matrix, Requests requests) {
    ROLLED for (u64 k = thread_id(); k < requests.count; k += thread_count()) {
        Index row = __ldg(requests.rows + k), column = __ldg(requests.columns + k), slot = SKIPPED;
        if (!is_outside(matrix, row, column)) {
            Piece slots = span(matrix.indptr, row, matrix.entries);
            const Index* held = matrix.indices + slots.start;
            u64 length = slots.end - slots.start, last = group_of(held, length, column);
            slot = length && held[last] == column ? Index(slots.start + last) : NO_SLOT;
        }
        requests.slots[k] = slot;
    }
}
