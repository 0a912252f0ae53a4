// The list of the rows that have work to do, in which the long ones are split.
#pragma once

#include "sections.cuh"

// The most entries in a piece, as in src/cuda/scratch.rs.
constexpr u64 PIECE = 256;

// A row, or a part of a long one.
struct Piece {
    u64 neuron, start, end;

    // Part `k` of 2 to the power of `log_parts`. The cuts lie at multiples of a warp's lanes.
    DEVICE Piece part(u32 k, u32 log_parts) const {
        u32 length = end - start, rounds = (length + WARP - 1) / WARP;
        u32 each = ((rounds + (1u << log_parts) - 1) >> log_parts) * WARP;
        return {neuron, start + min(k * each, length), start + min((k + 1) * each, length)};
    }
};

// A negative index comes out larger than any length, so that one comparison checks both bounds.
template <class Index>
DEVICE u64 as_offset(Index index) {
    return u64(i64(index));
}

// The entries of `group`: always a valid range, if perhaps an empty one.
template <class Index>
DEVICE Piece span(const Index* indptr, u64 group, u64 entries) {
    u64 end = min(as_offset(__ldg(indptr + group + 1)), entries);
    return {group, min(as_offset(__ldg(indptr + group)), end), end};
}

// The one of so many `groups` that holds `element`, given where each starts.
template <class Index>
DEVICE u64 group_of(const Index* starts, u64 groups, u64 element) {
    u64 low = 0, high = groups;
    ROLLED while (high - low > 1) {
        u64 middle = (low + high) / 2;
        (as_offset(starts[middle]) <= element ? low : high) = middle;
    }
    return low;
}

DEVICE u64 count_pieces(Piece whole) { return (whole.end - whole.start + PIECE - 1) / PIECE; }

// The most pieces that the rows before `whole` have, unless rows overlap. If they do, as in an
// `indptr` that falls, pieces may be lost or repeated, but each word of the list is still valid.
DEVICE u64 pieces_before(Piece whole) { return whole.neuron + whole.start / PIECE; }

struct Pieces {
    // A piece's neuron, and its start and length in one word.
    ulonglong2* list;
    Sections sections;

    // Lists the pieces of `whole` from place `k` on, as far as they fit. Returns the next place.
    DEVICE u64 cut(Piece whole, u64 k) const {
        ROLLED for (u64 at = whole.start; at < whole.end && k < sections.capacity; at += PIECE) {
            list[k++] = {whole.neuron, at * PIECE + min(whole.end - at, PIECE) - 1};
        }
        return k;
    }

    DEVICE Piece at(u64 place) const {
        ulonglong2 words = list[place];
        return {words.x, words.y / PIECE, words.y / PIECE + words.y % PIECE + 1};
    }
};
