"""Products on more than 2**31 entries, which `make test-huge` runs.

The arrays are zeros but for a few elements. Pages that are only read take no memory. Indices
are int64, because narrower ones would be widened in a copy.
"""

import mmap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm

ENTRIES = 2**31 + 1000
SPLIT = 2**31 + 10
"""Where the second row starts."""
MARKED = np.array([5, 2**31 - 1, 2**31, SPLIT, ENTRIES - 1])
ROWS, COLUMNS, WEIGHTS = [0, 0, 0, 1, 1], [1, 2, 1, 2, 1], [1, 2, 4, 8, 16]


def array(dtype, at, values):
    no_reserve = 0x4000
    size = ENTRIES * np.dtype(dtype).itemsize
    pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
    pages.madvise(mmap.MADV_HUGEPAGE)
    elements = np.frombuffer(pages, dtype)
    elements[at] = values
    return jnp.from_dlpack(elements, copy=False)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("layout", "shared"), [("csr", True), ("csr", False), ("coo", False)])
def test_every_entry_counts(layout, shared, transpose):
    dense = np.zeros((2, 3))
    np.add.at(dense, (ROWS, COLUMNS), 1 if shared else WEIGHTS)
    if shared:
        dense[:, 0] = [SPLIT, ENTRIES - SPLIT] - dense.sum(1)
    with jax.enable_x64():
        data = jnp.float64(1) if shared else array(np.float32, MARKED, WEIGHTS)
        x = jnp.array([1, 32] if transpose else [1, 32, 1024], data.dtype)
        columns, options = (
            array(np.int64, MARKED, COLUMNS),
            {"shape": (2, 3), "transpose": transpose},
        )
        if layout == "csr":
            y = sm.csrmv(data, columns, jnp.array([0, SPLIT, ENTRIES]), x, **options)
        else:
            y = sm.coomv(data, array(np.int64, slice(SPLIT, None), 1), columns, x, **options)
    assert_array_equal(y, (dense.T if transpose else dense) @ np.asarray(x))
