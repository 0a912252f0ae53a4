// Spikes in flight, and the bundles that they reach. python/spikemat/_ops/queue.py has the queue.

#include "pieces.cuh"
#include "sums.cuh"

using Index = INDEX;
using u16 = unsigned short;

struct Timing {
    // The delay of each bundle.
    const u16* delays;
    // Each neuron's first bundle, and the end of the last one's.
    const Index* firsts;
    u64 neurons, bundles;
};

// All but `rooms` have a row for each sample.
struct Flight {
    // Where each neuron's room among a sample's `room` cursors starts, and the last one ends.
    const Index* rooms;
    u32* cursors;
    u16* soonest;
    // A sample's `words`, which start at zero.
    u32* arrived;
    const u16* now;
    const unsigned char* spikes;
    u64 room, words, samples;
};

// A thread serves a neuron, whose room no other thread touches.
KERNEL advance(Timing timing, Flight flight) {
    ROLLED for (u64 k = thread_id(); k < flight.samples * timing.neurons; k += thread_count()) {
        u64 sample = k / timing.neurons, neuron = k - sample * timing.neurons;
        u32 now = __ldg(flight.now + sample), least = 0xffff, kept = 0;
        bool fired = __ldg(flight.spikes + k);
        if (!fired && flight.soonest[k] != now) continue;
        Piece bundles = span(timing.firsts, neuron, timing.bundles);
        Piece room = span(flight.rooms, neuron, flight.room);
        if (room.start == room.end) continue;
        u32* own = flight.cursors + sample * flight.room + room.start;
        u64 capacity = room.end - room.start - 1, count = min(u64(own[0]), capacity);
        fired = fired && count < capacity && bundles.start < bundles.end;
        if (fired) own[++count] = (now + __ldg(timing.delays + bundles.start)) & 0xffff;
        ROLLED for (u64 at = 1; at <= count; ++at) {
            u32 rank = own[at] >> 16, wait = (own[at] - now) & 0xffff;
            if (wait == 0) {
                u64 bundle = bundles.start + rank++;
                if (bundle >= bundles.end) continue;
                // No two spikes reach a bundle at once, so adding sets the bit.
                atomicAdd(flight.arrived + sample * flight.words + bundle / 32, 1u << bundle % 32);
                if (bundle + 1 == bundles.end) continue;
                wait = (__ldg(timing.delays + bundle + 1) - __ldg(timing.delays + bundle)) & 0xffff;
            }
            own[++kept] = rank << 16 | ((now + wait) & 0xffff);
            least = min(least, wait);
        }
        own[0] = kept;
        flight.soonest[k] = now + least;
    }
}

struct Arrivals {
    const u32* arrived;
    const u16* now;
    // The steps in the ring, or 0 if there is none.
    u64 rows;
};

// Where in the ring the value of the spike that reaches `bundle` lies.
DEVICE u64 cell(Timing timing, Arrivals arrivals, u64 bundle) {
    u64 low = 0, high = timing.neurons;
    ROLLED while (high - low > 1) {
        u64 middle = (low + high) / 2;
        if (as_offset(__ldg(timing.firsts + middle)) <= bundle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    u64 row = (__ldg(arrivals.now) - __ldg(timing.delays + bundle)) & 0xffff & (arrivals.rows - 1);
    return row * timing.neurons + low;
}

// As `prepare`, for the bundles that have arrived. An item of the list is a word of their bits,
// and a piece's input is its cell in the ring.
KERNEL list_arrivals(Zeros zeros, Timing timing, Arrivals arrivals, const Index* indptr,
                     u64 entries, Pieces pieces) {
    zeros.clear();
    auto bundle = [&](u64 word, u32 bit) {
        u64 number = 32 * word + bit;
        return number < timing.bundles ? span(indptr, number, entries) : Piece{};
    };
    auto list = [&](u64 word, Tail& tail) {
        u32 bits = word < pieces.sections.items ? __ldg(arrivals.arrived + word) : 0;
        u64 wanted = 0;
        for_each_bit(bits, [&](u32 bit) { wanted += count_pieces(bundle(word, bit)); });
        u64 k = tail.reserve(wanted);
        for_each_bit(bits, [&](u32 bit) {
            Piece whole = bundle(word, bit);
            if (arrivals.rows && whole.start < whole.end) {
                whole.neuron = cell(timing, arrivals, whole.neuron);
            }
            k = pieces.cut(whole, k);
        });
    };
    pieces.sections.write([&](u64 word) { return pieces_before(bundle(word, 0)); }, list);
}
