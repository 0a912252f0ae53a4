// The ways from inputs to outputs, and how warps share out the synapses along them.
//
// Index arrays may hold anything. This file is where their contents are checked.
#pragma once

#include "warp.cuh"

// The most entries that one warp takes from a row, as in src/cuda/scratch.rs.
constexpr u64 PIECE = 256;

// A row, or a part of a long one.
struct Piece {
    u64 neuron, start, end;
};

// The work that `compact` found. Only the device knows how much there is.
struct Pieces {
    Piece* list;
    u64* count;
    u64 capacity;

    // Rows that overlap, as in an `indptr` that falls, can ask for more pieces than fit.
    DEVICE u64 size() const { return min(__ldg(count), capacity); }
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

enum class Kind : u64 { Push, Pull, List, DensePush, DensePull };

struct Synapse {
    u64 input, output, slot;
    // What the kernel made of the input. Zero for a silent input, padding, or no entry at all.
    u32 mask;
};

template <class Index>
struct Route {
    Kind kind;
    // Each entry's input and output, unless its row or its number tells them.
    const Index* input_of;
    const Index* output_of;
    // Where each entry's weight lies, or null if at the entry's own number.
    const Index* slot_of;
    u64 inputs, outputs, entries;
    Pieces pieces;

    DEVICE bool by_input() const { return kind != Kind::Pull && kind != Kind::List; }

    // Gives each warp one piece after another. A list is cut as it lies.
    template <class Visit>
    DEVICE void for_each_piece(Visit visit) const {
        u64 count = kind == Kind::List ? (entries + PIECE - 1) / PIECE : pieces.size();
        ROLLED for (u64 k = warp_id(); k < count; k += warp_count()) {
            visit(kind == Kind::List ? Piece{0, k * PIECE, min((k + 1) * PIECE, entries)}
                                     : pieces.list[k]);
        }
    }

    // Has all lanes call `visit`, on 32 consecutive entries at a time, unless none is active.
    template <class Mask, class Visit>
    DEVICE void for_each_synapse(Piece piece, Mask mask_of, Visit visit) const {
        if (by_input() && !mask_of(piece.neuron)) return;
        ROLLED for (u64 first = piece.start; first < piece.end; first += WARP) {
            Synapse synapse = at(piece, first + lane(), mask_of);
            if (lanes_where(synapse.mask)) visit(synapse);
        }
    }

private:
    // Reads no more of an entry than its input, unless that is active.
    template <class Mask>
    DEVICE Synapse at(Piece piece, u64 entry, Mask mask_of) const {
        Synapse synapse{piece.neuron, piece.neuron, entry, 0};
        if (entry >= piece.end) return synapse;
        if (!by_input()) synapse.input = as_offset(__ldg(input_of + entry));
        u32 mask = synapse.input < inputs ? mask_of(synapse.input) : 0;
        if (!mask) return synapse;
        if (kind == Kind::DensePush || kind == Kind::DensePull) {
            synapse.output = entry;
            synapse.slot = kind == Kind::DensePush ? piece.neuron * outputs + entry
                                                   : entry * inputs + piece.neuron;
        } else if (kind != Kind::Pull) {
            synapse.output = as_offset(__ldg(output_of + entry));
            if (slot_of) synapse.slot = as_offset(__ldg(slot_of + entry));
        }
        if (synapse.output < outputs && synapse.slot < entries) synapse.mask = mask;
        return synapse;
    }
};
