// The ways from inputs to outputs, and how warps share out the synapses along them.
//
// Index arrays may hold anything. Their contents are checked here, and by `span`.
#pragma once

#include "pieces.cuh"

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
    // A warp takes up to 2 to the power of this many neighbouring pieces, which is more if they
    // are short.
    u64 log_neighbours;

    DEVICE bool by_input() const { return kind != Kind::Pull && kind != Kind::List; }

    // All threads call this, once. A list is cut as it lies.
    DEVICE Listing listing() const {
        Listing listing = pieces.sections.read();
        if (kind == Kind::List) listing.size = (entries + PIECE - 1) / PIECE;
        return listing;
    }

    // Deals the pieces out to the warps in turn, which spreads those of a hub. A warp takes up to
    // 32 of its own at a time: all lanes call `visit`, each with a piece that may be empty.
    //
    // If few neurons fire, that would leave most warps idle. So each then takes fewer neighbours,
    // or only a part of a piece, down to one entry for each lane.
    template <class Visit>
    DEVICE void for_each_piece(Listing listing, Visit visit) const {
        u32 shift = log_neighbours, log_parts = 0;
        ROLLED while (shift && listing.size < warp_count() << shift) --shift;
        ROLLED while (WARP << log_parts < PIECE && listing.size << log_parts <= warp_count() / 2) {
            ++log_parts;
        }
        u64 parts = listing.size << log_parts;
        u64 own = ((lane() >> shift) * warp_count() << shift) + lane() % (1u << shift);
        ROLLED for (u64 first = warp_id() << shift; first < parts; first += thread_count()) {
            u64 k = (first + own) >> log_parts;
            Piece piece = k >= listing.size    ? Piece{}
                          : kind == Kind::List ? Piece{0, k * PIECE, min((k + 1) * PIECE, entries)}
                                               : pieces.at(listing.place(k, listing.section(k)));
            visit(piece.part((first + own) % (1u << log_parts), log_parts));
        }
    }

    // Lays the lanes' pieces end to end, so that short ones share the warp. Has all lanes call
    // `visit` on 32 of those entries at a time, unless none is active.
    template <class Mask, class Visit>
    DEVICE void for_each_synapse(Piece own, Mask mask_of, Visit visit) const {
        u32 length = own.end - own.start;
        u32 own_mask = by_input() && length ? mask_of(own.neuron) : 0;
        if (by_input() && !own_mask) length = 0;
        u32 end = prefix_sum(length), total = from_lane(end, WARP - 1);
        // Of the piece that this lane is in: its neuron and mask, and where it ends in the matrix
        // and among the warp's entries.
        u64 neuron = 0, last = 0;
        u32 mask = 0, stop = 0;
        ROLLED for (u32 first = 0; first < total; first += WARP) {
            u32 k = first + lane();
            if (lanes_where(k >= stop)) {
                u32 owner = last_where(WARP, [&](u32 at) { return from_lane(end, at - 1) <= k; });
                neuron = from_lane(own.neuron, owner), last = from_lane(own.end, owner);
                mask = from_lane(own_mask, owner), stop = from_lane(end, owner);
            }
            Synapse synapse = k < total ? at(neuron, last - (stop - k), mask, mask_of) : Synapse{};
            if (lanes_where(synapse.mask)) visit(synapse);
        }
    }

    // Both of those, for this warp's share of the synapses.
    template <class Mask, class Visit>
    DEVICE void walk(Listing listing, Mask mask_of, Visit visit) const {
        for_each_piece(listing, [&](Piece own) { for_each_synapse(own, mask_of, visit); });
    }

private:
    // Reads no more of an entry than its input, unless that is active. `mask` is its row's.
    template <class Mask>
    DEVICE Synapse at(u64 neuron, u64 entry, u32 mask, Mask mask_of) const {
        Synapse synapse{neuron, neuron, entry, 0};
        if (!by_input()) {
            synapse.input = as_offset(__ldg(input_of + entry));
            mask = synapse.input < inputs ? mask_of(synapse.input) : 0;
        }
        if (!mask) return synapse;
        if (kind == Kind::DensePush || kind == Kind::DensePull) {
            synapse.output = entry;
            synapse.slot =
                kind == Kind::DensePush ? neuron * outputs + entry : entry * inputs + neuron;
        } else if (kind != Kind::Pull) {
            synapse.output = as_offset(__ldg(output_of + entry));
            if (slot_of) synapse.slot = as_offset(__ldg(slot_of + entry));
        }
        if (synapse.output < outputs && synapse.slot < entries) synapse.mask = mask;
        return synapse;
    }
};
