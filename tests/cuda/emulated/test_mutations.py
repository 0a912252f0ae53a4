"""The tests would notice a broken kernel: each fault, compiled into the PTX, makes one fail."""

import shutil
from functools import partial

import numpy as np
import pytest

from cuda import test_kernels as kernels
from cuda import test_queues as lists
from cuda.emulator import BUILD, ROOT, TOOLKIT
from ops import test_spike_log as logs

pytestmark = pytest.mark.emulated

long_rows = partial(kernels.test_long_rows_are_split, "csr", True, 9)
runs = partial(kernels.test_runs_of_one_output_in_a_list, 0.6)
transposes = partial(kernels.test_every_width_of_a_tile, 290, "csr", 1)
dense = partial(kernels.test_dense_products_and_updates, (9, 270), 35, np.float32)
rewiring = partial(kernels.test_requests_to_rewire_take_effect_in_order, np.int32, "insert")
rounding = partial(kernels.test_sums_of_16_bits_are_rounded_once, np.float16)
sections = partial(kernels.test_sections_of_several_blocks_of_rows, "csr", True)
updates = partial(kernels.test_updates_of_long_rows, 1)
halves = partial(kernels.test_more_work_than_the_grid_has_threads, "csr", True)
queues = partial(kernels.test_a_batch_of_queues_whose_times_differ, 7, np.float32)
short_logs = partial(logs.test_any_number_of_neurons_at_any_alignment, 17, 4133)
long_logs = partial(logs.test_any_number_of_neurons_at_any_alignment, 3, 2**18 + 1)
full_log = partial(logs.test_counts_that_make_no_sense_write_nothing, [-5, 0], 300)
unlisting = partial(lists.test_a_list_goes_to_the_gpu_and_back_in_mid_flight, "deliver", 0.1, "i4")
overlap = kernels.test_rows_that_overlap_stay_within_bounds


def garbage():
    kernels.test_garbage_is_ignored(False, np.int32)
    kernels.test_garbage_is_ignored(True, np.int32)


BARRIER, RACE, BOUNDS = "__syncthreads();", "race|uninitialised", "out of bounds"
# The source to edit, which occurrence of what becomes what, the PTX to remake, the test, the fault.
MUTATIONS = [
    ("sections.cuh", 0, BARRIER, "", "prepare.i32", long_rows, RACE),
    ("sections.cuh", 1, BARRIER, "", "prepare.i32", sections, RACE),
    ("sections.cuh", 2, BARRIER, "", "update.f32.i32", updates, RACE),
    ("prepare.cu", 0, BARRIER, "", "prepare.i32", long_rows, RACE),
    ("dense.cu", 0, BARRIER, "", "dense.f32", dense, RACE),
    ("sums.cuh", 0, BARRIER, "", "product.f16.i32", halves, RACE),
    ("sums.cuh", 2, "__threadfence();", "", "dense.f16", rounding, RACE),
    ("sums.cuh", 0, "gridDim.y - 1", "gridDim.y - 2", "dense.f16", rounding, RACE),
    ("operand.cu", 0, BARRIER, "", "operand.f32", transposes, RACE),
    ("operand.cu", 1, BARRIER, "", "operand.f32", transposes, RACE),
    ("delays.cu", 0, BARRIER, "", "delays.i32", unlisting, RACE),
    ("route.cuh", 0, "synapse.input < inputs", "true", "product.f32.i32", garbage, BOUNDS),
    ("route.cuh", 0, "synapse.output < outputs", "true", "product.f32.i32", garbage, BOUNDS),
    ("route.cuh", 0, "synapse.slot < entries", "true", "update.f32.i32", garbage, BOUNDS),
    ("pieces.cuh", 0, "+ 1)), entries)", "+ 1)), 99ull)", "prepare.i32", garbage, BOUNDS),
    ("route.cuh", 0, "PIECE, entries)", "PIECE, ~0ull)", "product.f32.i32", runs, BOUNDS),
    ("pieces.cuh", 0, "k < sections.capacity", "true", "prepare.i32", overlap, f"{BOUNDS}|{RACE}"),
    ("prepare.cu", 0, "neuron < x.axes.neurons", "true", "prepare.i32", runs, BOUNDS),
    ("dense.cu", 0, "output < matrix.axes.neurons", "true", "dense.f32", dense, BOUNDS),
    ("rewire.cu", 0, "as_offset(row) >= matrix.rows", "false", "rewire.i32", rewiring, BOUNDS),
    ("delays.cu", 0, "sample < activity.samples", "true", "delays.i32", queues, BOUNDS),
    ("append.cu", 0, "at < logs.capacity", "true", "append", full_log, BOUNDS),
    ("append.cu", 0, "-u64(fired) % GROUP", "0", "append", short_logs, "misaligned"),
    ("append.cu", 0, "is_whole ? logs.counts", "true ? logs.counts", "append", long_logs, "race"),
    ("sums.cuh", 0, "*finished = 0", "{}", "prepare.i32", rounding, "uninitialised"),
    ("rewire.cu", 0, "== warp_id()", "<= warp_id()", "rewire.i32", rewiring, "race"),
    ("product.cu", 0, "if (head) atomicAdd(sums + at, term)",
     "if (head) sums[at] += term", "product.f32.i32", runs, "race"),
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

    _, root, defines = next(v for v in BUILD["variants"]() if v[0] == f"{module}.ptx")
    mutant = BUILD["Nvrtc"](TOOLKIT).compile(tmp_path / root.name, defines)
    driver.substitute((ROOT / f"kernels/ptx/{module}.ptx").read_text(), mutant)
    with pytest.raises(Exception, match=f"emulated GPU: .*({fault})"):
        test()


def test_an_unknown_instruction_is_refused(driver):
    ptx = (ROOT / "kernels/ptx/prepare.i32.ptx").read_text()
    driver.substitute(ptx, ptx.replace("add.s64", "addc.s64", 1))
    with pytest.raises(Exception, match=r"the emulator does not know `addc\.s64"):
        long_rows()
