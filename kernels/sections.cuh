// A list that one launch writes and the next one reads.
//
// One count for the whole list would take a launch before those to clear it. So the items are cut
// into sections, a block lists those of one section in a place of its own, and each reader adds up
// the sections' lengths.
#pragma once

#include "warp.cuh"

struct Scan {
    u64 before, total;
};

// The sums of `value` over the block's earlier threads, and over them all.
DEVICE Scan scan_block(u64 value) {
    __shared__ u64 totals[BLOCK / WARP];
    u64 end = prefix_sum(value);
    if (lane() == WARP - 1) totals[threadIdx.x / WARP] = end;
    __syncthreads();
    Scan scan{end - value, 0};
    ROLLED for (u32 warp = 0; warp < BLOCK / WARP; ++warp) {
        if (warp < threadIdx.x / WARP) scan.before += totals[warp];
        scan.total += totals[warp];
    }
    __syncthreads();
    return scan;
}

// The end of the section that a block is writing.
struct Tail {
    u64 end;

    // All threads call this. Each gets the first of `wanted` places, in the threads' order.
    DEVICE u64 reserve(u64 wanted) {
        Scan scan = scan_block(wanted);
        u64 place = end + scan.before;
        end += scan.total;
        return place;
    }
};

// The list as a reader sees it, with its elements numbered from 0 to `size`.
struct Listing {
    const u64* starts;
    // For each section, how many elements those before it have.
    const u64* before;
    u64 size;

    DEVICE u32 section(u64 k) const {
        return last_where(BLOCK, [&](u32 section) { return before[section] <= k; });
    }

    DEVICE u64 place(u64 k, u32 section) const {
        return __ldg(starts + section) + (k - before[section]);
    }
};

struct Sections {
    // Where each section starts in the list, and how many elements it has.
    u64* starts;
    u32* lengths;
    // There are at most `BLOCK` sections. Each stands for `span` items, a multiple of `BLOCK`.
    u64 count, span, items;
    // The elements that the list has room for.
    u64 capacity;

    // All threads call `visit(item, tail)`, some with an item beyond the last. That reserves the
    // item's places, and fills those below `capacity`. `start_of(item)` is a place that leaves room
    // for the elements of all earlier items.
    template <class Start, class Visit>
    DEVICE void write(Start start_of, Visit visit) const {
        ROLLED for (u64 section = blockIdx.x; section < count; section += gridDim.x) {
            u64 first = section * span, stop = min(first + span, items);
            u64 start = min(start_of(first), capacity);
            Tail tail{start};
            ROLLED for (; first < stop; first += BLOCK) visit(first + threadIdx.x, tail);
            if (threadIdx.x == 0) {
                starts[section] = start;
                lengths[section] = min(tail.end, capacity) - start;
            }
        }
    }

    // All threads call this, once.
    DEVICE Listing read() const {
        __shared__ u64 before[BLOCK];
        Scan scan = scan_block(threadIdx.x < count ? lengths[threadIdx.x] : 0);
        before[threadIdx.x] = scan.before;
        __syncthreads();
        return {starts, before, scan.total};
    }
};
