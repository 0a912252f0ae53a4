// Which inputs are active in which samples: they fired, or their value is not zero.
#pragma once

#include "warp.cuh"

// A batch is cut into tiles of 32 samples. A smaller batch is one tile, whose width is the next
// power of two, so a vector is the tile of width 1 and its activity a plain bit set.
struct Activity {
    // For each tile, `width()` bits for each input. Null if there is one sample, and only its
    // active inputs are asked about. `__ldg` cannot read it, as that may be moved ahead of a test.
    u32* bits;
    u64 words_per_tile;
    u64 tiles;
    u64 samples;
    u64 log_width;

    DEVICE u32 width() const { return 1u << u32(log_width); }

    // The samples in which `input` is active, given a function that reads its tile's words.
    template <class Word>
    DEVICE u32 mask_in(u64 input, Word word) const {
        u64 bit = input << u32(log_width);
        return word(bit / 32) >> bit % 32 & low_bits(width());
    }

    // The samples of `tile` in which `input` is active.
    DEVICE u32 mask(u64 input, u64 tile) const {
        return bits ? mask_in(input, [&](u64 k) { return bits[tile * words_per_tile + k]; }) : 1;
    }

    // The same as a function of the input alone.
    DEVICE auto masks(u64 tile) const {
        return [*this, tile](u64 input) { return mask(input, tile); };
    }

    // The same for the only tile, whose first words it keeps in shared memory if that reads fewer
    // sectors than so many scattered `lookups` by the block would. All threads call this, once.
    DEVICE auto cached_masks(u64 lookups) const {
        constexpr u32 ROOM = 4096, WORDS_IN_SECTOR = 8;
        __shared__ u32 cache[ROOM];
        u32 cached =
            lookups * WORDS_IN_SECTOR > words_per_tile ? min(words_per_tile, u64(ROOM)) : 0;
        ROLLED for (u32 k = threadIdx.x; k < cached; k += BLOCK) cache[k] = bits[k];
        __syncthreads();
        return [*this, cached](u64 input) {
            return mask_in(input, [&](u64 k) { return k < cached ? cache[k] : bits[k]; });
        };
    }

    DEVICE bool in_any_sample(u64 input) const {
        ROLLED for (u64 tile = 0; tile < tiles; ++tile) {
            if (mask(input, tile)) return true;
        }
        return false;
    }

    // Where a neuron's value lies in an array of neurons by samples.
    DEVICE u64 at(u64 neuron, u64 tile, u32 sample) const {
        return neuron * samples + tile * WARP + sample;
    }

    // With the batch across lanes, a warp is `groups()` groups of `width()` lanes. Each group
    // serves one synapse, and each of its lanes one sample.
    DEVICE u32 groups() const { return WARP >> u32(log_width); }
    DEVICE u32 group() const { return lane() >> u32(log_width); }
    DEVICE u32 sample() const { return lane() & (width() - 1); }

    // Given a synapse and its mask in each lane, serves the active synapses `groups()` at a time.
    // All lanes call `visit(source, active)`: the lane that holds their group's synapse, and
    // whether it is active in their sample.
    template <class Visit>
    DEVICE void across_lanes(u32 mask, Visit visit) const {
        ROLLED for (u32 waiting = lanes_where(mask); waiting;) {
            u32 first = lowest(waiting) & ~(groups() - 1);
            waiting &= ~(low_bits(groups()) << first);
            u32 source = first + group();
            visit(source, from_lane(mask, source) >> sample() & 1);
        }
    }
};

// Whether each lane's synapse is active in so few samples that the lane had better go through
// them itself: with the batch across lanes, most lanes would idle.
DEVICE bool few_samples(u32 mask) { return !lanes_where(__popc(mask) > 4); }

// Shares the tiles out along the grid's second axis.
template <class Visit>
DEVICE void for_each_tile(Activity activity, Visit visit) {
    ROLLED for (u64 tile = blockIdx.y; tile < activity.tiles; tile += gridDim.y) visit(tile);
}
