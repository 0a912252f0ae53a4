// All that comes before the synapses are visited, in one launch: it clears the sums, turns the
// operand into bits, and lists the rows that have work to do.

#include "activity.cuh"
#include "axes.cuh"
#include "pieces.cuh"
#include "sums.cuh"

using Index = INDEX;

// Which values of an operand are active, by their bits: those under `mask` are from 1 to `most`.
struct Signal {
    u64 size, mask, most;
};

struct Operand {
    // Null if it has been packed already.
    const void* values;
    Signal signal;
    Axes axes;
    // How many neurons a block packs at a time. If it lists them too, they are a section's.
    u64 span;
};

// Has the warp write the bits of the 32 neurons from `first` on. Its lanes go along whichever of
// the neurons and the samples lie closer together.
template <class Bits>
DEVICE void pack(Operand x, Activity activity, u64 tile, u64 first) {
    u32 samples = min(x.axes.samples - tile * WARP, u64(WARP)), own = 0;
    u64 start = x.axes.start(tile * WARP + activity.sample());
    auto is_active = [&](u64 neuron, u32 sample, u64 start) {
        bool exists = neuron < x.axes.neurons && sample < samples;
        Bits bits = exists ? static_cast<const Bits*>(x.values)[start + neuron * x.axes.inner] : 0;
        return Bits((bits & Bits(x.signal.mask)) - 1) < Bits(x.signal.most);
    };
    if (x.axes.inner * x.axes.inner < activity.width()) {
        u32 shift = lane() * activity.width() % WARP;
        _Pragma("unroll 4") for (u32 k = 0; k < samples; ++k) {
            own |= u32(is_active(first + lane(), k, from_lane(start, k))) << (shift + k);
        }
        own = from_lane(sum_lanes(own, 1, activity.groups()), lane() * activity.groups() % WARP);
    } else {
        ROLLED for (u32 k = 0; k < activity.width(); ++k) {
            u64 neuron = first + k * activity.groups() + activity.group();
            u32 word = lanes_where(is_active(neuron, activity.sample(), start));
            if (lane() == k) own = word;
        }
    }
    u64 word = first / WARP * activity.width() + lane();
    if (lane() < activity.width() && word < activity.words_per_tile) {
        activity.bits[tile * activity.words_per_tile + word] = own;
    }
}

DEVICE void pack(Operand x, Activity activity, u64 tile) {
    ROLLED for (u64 start = blockIdx.x * x.span; start < x.axes.neurons;
                start += gridDim.x * x.span) {
        u64 stop = min(start + x.span, x.axes.neurons);
        ROLLED for (u64 first = start + threadIdx.x - lane(); first < stop; first += BLOCK) {
            switch (x.signal.size) {
                case 1: pack<unsigned char>(x, activity, tile, first); break;
                case 2: pack<unsigned short>(x, activity, tile, first); break;
                case 4: pack<u32>(x, activity, tile, first); break;
                default: pack<u64>(x, activity, tile, first);
            }
        }
    }
}

struct Candidates {
    // Null if each row spans all `entries`, as in a dense matrix.
    const Index* indptr;
    u64 entries;
    // Whether the rows are the inputs, of which only the active ones have work.
    u64 by_input;

    DEVICE Piece row(u64 row) const {
        return indptr ? span(indptr, row, entries) : Piece{row, 0, entries};
    }

    DEVICE u64 start(u64 row) const {
        return pieces_before(indptr ? span(indptr, row, entries) : Piece{row, row * entries, 0});
    }
};

// A launch that both packs and lists has one tile, so that a block reads only its own bits.
KERNEL prepare(Zeros zeros, Operand x, Activity activity, Candidates rows, Pieces pieces) {
    zeros.clear();
    if (x.values) for_each_tile(activity, [&](u64 tile) { pack(x, activity, tile); });
    __syncthreads();
    auto list = [&](u64 row, Tail& tail) {
        bool busy = row < pieces.sections.items && (!rows.by_input || activity.in_any_sample(row));
        Piece whole = busy ? rows.row(row) : Piece{};
        pieces.cut(whole, tail.reserve(count_pieces(whole)));
    };
    pieces.sections.write([&](u64 row) { return rows.start(row); }, list);
}
