// The four types of weight, and the types in which they add up.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "warp.cuh"

using f16 = __half;
using bf16 = __nv_bfloat16;
using f32 = float;
using f64 = double;

DEVICE f32 widen(f16 x) { return __half2float(x); }
DEVICE f32 widen(bf16 x) { return __bfloat162float(x); }
DEVICE f32 widen(f32 x) { return x; }
DEVICE f64 widen(f64 x) { return x; }

template <class Weight>
using SumOf = decltype(widen(Weight()));

// Reads an array that no thread of this launch writes.
template <class Weight>
DEVICE SumOf<Weight> read(const Weight* array, u64 at) {
    return widen(__ldg(array + at));
}

// `__ldg` takes no bf16 below sm_80.
DEVICE f32 read(const bf16* array, u64 at) {
    return widen(__nv_bfloat16_raw{__ldg(reinterpret_cast<const unsigned short*>(array) + at)});
}
