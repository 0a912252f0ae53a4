// Where a batch has its neurons.
#pragma once

#include "warp.cuh"

// The shape of an array of (outer, neurons, inner), whose samples are the pairs (outer, inner).
struct Axes {
    u64 neurons, samples, inner;

    DEVICE u64 start(u64 sample) const { return sample / inner * inner * (neurons - 1) + sample; }
};
