// Appends a step's spikes to a spike log, in the order of the neurons.
//
// A block counts its spikes, which gives each warp its place in the log, and then writes them. Very
// many neurons are cut into sections, which an earlier launch counts.

#include "sections.cuh"

// The neurons that a lane reads at once.
constexpr u32 GROUP = 16;

// All the arrays have a row for each of the `logs`.
struct Logs {
    // The step and the neuron of each spike.
    i32* entries;
    // How many spikes were kept, and how many dropped. They may hold anything.
    i32* counts;
    const i32* steps;
    const unsigned char* fired;
    // If there are several sections: the spikes of each, and then a copy of the two counts.
    i32* tallies;
    // There are at most `BLOCK` sections.
    u64 logs, neurons, capacity, sections;

    DEVICE i32* tallies_of(u64 log) const { return tallies + log * (sections + 2); }
};

// The lowest bit of each of eight bytes, which the multiplication gathers in the highest byte.
DEVICE u32 lowest_bits(u64 bytes) {
    return (bytes & 0x0101010101010101) * 0x0102040810204080 >> 56;
}

// Goes through this warp's share of a section, in order. All lanes call `visit(first, bits)`, which
// has a bit for each neuron from `first` on that fired. So many loads are `IN_FLIGHT` at a time.
template <u32 IN_FLIGHT, class Visit>
DEVICE void for_each_group(Logs logs, u64 log, u32 section, Visit visit) {
    const unsigned char* fired = logs.fired + log * logs.neurons;
    // Groups start at aligned addresses. A few neurons may lie before the first and after the last.
    u32 neurons = logs.neurons, head = min(u32(-u64(fired) % GROUP), neurons);
    u32 groups = (neurons - head) / GROUP, tail = head + groups * GROUP;
    u32 warps = logs.sections * (BLOCK / WARP), warp = (section * BLOCK + threadIdx.x) / WARP;
    u32 share = (groups + warps * WARP - 1) / (warps * WARP) * WARP;
    u32 stop = min((warp + 1) * share, groups);
    auto one_by_one = [&](u32 first, u32 end) {
        visit(first + lane(), first + lane() < end ? fired[first + lane()] & 1 : 0);
    };
    if (warp == 0) one_by_one(0, head);
    ROLLED for (u32 first = warp * share; first < stop; first += IN_FLIGHT * WARP) {
        ulonglong2 bytes[IN_FLIGHT];
        UNROLLED for (u32 k = 0; k < IN_FLIGHT; ++k) {
            // Beyond the end it reads the last group, so that no branch lies between the loads.
            u32 group = min(first + k * WARP + lane(), stop - 1);
            bytes[k] = reinterpret_cast<const ulonglong2*>(fired + head)[group];
        }
        UNROLLED for (u32 k = 0; k < IN_FLIGHT; ++k) {
            u32 group = first + k * WARP + lane();
            u32 bits = lowest_bits(bytes[k].x) | lowest_bits(bytes[k].y) << 8;
            visit(head + group * GROUP, group < stop ? bits : 0);
        }
    }
    if (warp == warps - 1) one_by_one(tail, neurons);
}

// How many spikes this thread finds in a section.
DEVICE u32 count_spikes(Logs logs, u64 log, u32 section) {
    u32 own = 0;
    for_each_group<4>(logs, log, section, [&](u32, u32 bits) { own += __popc(bits); });
    return own;
}

template <class Visit>
DEVICE void for_each_section(Logs logs, Visit visit) {
    ROLLED for (u64 log = blockIdx.y; log < logs.logs; log += gridDim.y) {
        ROLLED for (u32 k = blockIdx.x; k < logs.sections; k += gridDim.x) visit(log, k);
    }
}

// The counts are copied because one block of `append` changes them while others still need them.
KERNEL tally(Logs logs) {
    for_each_section(logs, [&](u64 log, u32 section) {
        u64 spikes = scan_block(count_spikes(logs, log, section)).total;
        if (threadIdx.x == 0) logs.tallies_of(log)[section] = spikes;
        if (section == 0 && threadIdx.x < 2) {
            logs.tallies_of(log)[logs.sections + threadIdx.x] = logs.counts[2 * log + threadIdx.x];
        }
    });
}

KERNEL append(Logs logs) {
    for_each_section(logs, [&](u64 log, u32 section) {
        bool is_whole = logs.sections == 1;
        const i32* counts = is_whole ? logs.counts + 2 * log : logs.tallies_of(log) + logs.sections;
        // A negative count of kept spikes leaves no room.
        u64 kept = u32(counts[0]);
        i64 dropped = counts[1];
        i32 step = logs.steps[log];

        u32 own = count_spikes(logs, log, section);
        Scan scan = scan_block(own);
        u64 place = kept + from_lane(scan.before, 0), spikes = scan.total;
        if (!is_whole) {
            u32 tally = threadIdx.x < logs.sections ? logs.tallies_of(log)[threadIdx.x] : 0;
            place += scan_block(threadIdx.x < section ? tally : 0).total;
            spikes = scan_block(tally).total;
        }
        if (section == 0 && threadIdx.x == 0) {
            u64 taken = min(spikes, logs.capacity - min(kept, logs.capacity));
            logs.counts[2 * log] = kept + taken;
            logs.counts[2 * log + 1] = min(dropped + i64(spikes - taken), i64(0x7fffffff));
        }
        if (!lanes_where(own)) return;

        i32* entries = logs.entries + 2 * log * logs.capacity;
        for_each_group<1>(logs, log, section, [&](u32 first, u32 bits) {
            if (!lanes_where(bits)) return;
            u32 end = prefix_sum(u32(__popc(bits)));
            u64 at = place + end - __popc(bits);
            for_each_bit(bits, [&](u32 bit) {
                if (at < logs.capacity) entries[2 * at] = step, entries[2 * at + 1] = first + bit;
                ++at;
            });
            place += from_lane(end, WARP - 1);
        });
    });
}
