"""The tests would notice a broken kernel: each fault, compiled into the PTX, makes one fail."""

import runpy
import shutil
from functools import partial

import numpy as np
import pytest

from cuda import test_kernels as kernels
from cuda.emulator import ROOT

pytestmark = pytest.mark.emulated

build = runpy.run_path(ROOT / "kernels/build.py")

long_rows = partial(kernels.test_long_rows_are_split, "csr", True, 9)
runs = partial(kernels.test_runs_of_one_output_in_a_list, 0.6)
transposes = partial(kernels.test_every_width_of_a_tile, 290, "csr", 1)
dense = partial(kernels.test_dense_products_and_updates, (9, 270), 35, np.float32)
rewiring = partial(kernels.test_requests_to_rewire_take_effect_in_order, np.int32, False)
overlap = kernels.test_rows_that_overlap_stay_within_bounds


def garbage():
    kernels.test_garbage_is_ignored(False, np.int32)
    kernels.test_garbage_is_ignored(True, np.int32)


BARRIER, RACE, BOUNDS = "__syncthreads();", "race|uninitialised", "out of bounds"
# The source to edit, which occurrence of what becomes what, the PTX to remake, the test, the fault.
MUTATIONS = [
    ("reserve.cuh", 0, BARRIER, "", "compact.i32", long_rows, RACE),
    ("reserve.cuh", 1, BARRIER, "", "compact.i32", long_rows, RACE),
    ("operand.cu", 0, BARRIER, "", "operand.f32", transposes, RACE),
    ("operand.cu", 1, BARRIER, "", "operand.f32", transposes, RACE),
    ("route.cuh", 0, "synapse.input < inputs", "true", "product.f32.i32", garbage, BOUNDS),
    ("route.cuh", 0, "synapse.output < outputs", "true", "product.f32.i32", garbage, BOUNDS),
    ("route.cuh", 0, "synapse.slot < entries", "true", "update.f32.i32", garbage, BOUNDS),
    ("route.cuh", 0, "+ 1)), entries)", "+ 1)), 99ull)", "compact.i32", garbage, BOUNDS),
    ("route.cuh", 0, "entry >= piece.end", "false", "product.f32.i32", runs, BOUNDS),
    ("reserve.cuh", 0, "k < pieces.capacity", "true", "compact.i32", overlap, f"{BOUNDS}|{RACE}"),
    ("operand.cu", 0, "neuron < axes.neurons", "true", "operand.f32", runs, BOUNDS),
    ("dense.cu", 0, "output < matrix.outputs", "true", "dense.f32", dense, BOUNDS),
    ("rewire.cu", 0, "as_offset(row) >= matrix.rows", "false", "rewire.i32", rewiring, BOUNDS),
    ("operand.cu", 0, "*count = 0", "{}", "operand.f32", long_rows, "uninitialised"),
    ("rewire.cu", 0, "== warp_id()", "<= warp_id()", "rewire.i32", rewiring, "race"),
    ("product.cu", 0, "if (head) atomicAdd(product.sums + synapse.output, term)",
     "if (head) product.sums[synapse.output] += term", "product.f32.i32", runs, "race"),
    ("warp.cuh", 0, "__shfl_down_sync(ALL_LANES", "__shfl_down_sync(0xffff",
     "product.f32.i32", runs, "leaves out lanes"),
    ("product.cu", 0, "if (heads != active)", "if (head)", "product.f32.i32", runs, "divergence"),
]  # fmt: skip


@pytest.mark.parametrize(
    ("source", "occurrence", "old", "new", "module", "test", "fault"),
    MUTATIONS,
    ids=[f"{source}: {old[:30]}" for source, _, old, *_ in MUTATIONS],
)
def test_a_fault_is_found(driver, tmp_path, source, occurrence, old, new, module, test, fault):
    shutil.copytree(ROOT / "kernels", tmp_path, dirs_exist_ok=True)
    parts = (tmp_path / source).read_text().split(old)
    before, after = parts[: occurrence + 1], parts[occurrence + 1 :]
    assert after, f"{source} no longer has this"
    (tmp_path / source).write_text(old.join(before) + new + old.join(after))

    _, root, defines = next(v for v in build["variants"]() if v[0] == f"{module}.ptx")
    mutant = build["Nvrtc"](ROOT / "build/cuda/toolkit").compile(tmp_path / root.name, defines)
    driver.substitute((ROOT / f"kernels/ptx/{module}.ptx").read_text(), mutant)
    with pytest.raises(Exception, match=f"emulated GPU: .*({fault})"):
        test()


def test_an_unknown_instruction_is_refused(driver):
    ptx = (ROOT / "kernels/ptx/compact.i32.ptx").read_text()
    driver.substitute(ptx, ptx.replace("add.s64", "addc.s64", 1))
    with pytest.raises(Exception, match=r"the emulator does not know `addc\.s64"):
        long_rows()
