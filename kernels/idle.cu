// A launch for a call that only orders others. XLA rejects a capture with nothing in it.

#include "warp.cuh"

KERNEL idle() {}
