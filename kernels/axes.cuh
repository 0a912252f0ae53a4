// Where a batch has its neurons.
#pragma once

#include "warp.cuh"

// The shape of an array of (outer, neurons, inner), whose samples are the pairs (outer, inner).
struct Axes {
    u64 neurons, samples, inner;

    DEVICE u64 start(u64 sample) const { return sample / inner * inner * (neurons - 1) + sample; }
};

// Those of an array of neurons by samples, or of samples by neurons.
struct Strides {
    u64 neuron, sample;

    DEVICE u64 at(u64 own_neuron, u64 tile, u32 own_sample) const {
        return own_neuron * neuron + (tile * WARP + own_sample) * sample;
    }
};
