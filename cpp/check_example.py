"""Runs the compiled example, and checks all that it writes against dense NumPy."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import NDArray

Weights = NDArray[np.float32]


def simulate(first: Weights) -> tuple[int, list[Weights]]:
    """The number of output spikes, and the weights at each second. NaN is no synapse."""
    w, history, spikes = first.copy(), [first], 0
    pre_trace, potential, post_trace = (np.zeros(w.shape[k], np.float32) for k in (0, 1, 1))
    for time_ms in range(1, 3001):
        pre = time_ms % (20 + np.arange(len(w)) % 61) == 0
        potential += np.nansum(w[pre], axis=0)
        post = potential > 4
        spikes += int(post.sum())
        w[pre] = np.clip(w[pre] + post_trace, 0, 1)
        pre_trace[pre] += 0.002
        w[:, post] = np.clip(w[:, post] + pre_trace[:, None], 0, 1)
        post_trace[post] -= 0.002
        potential[post] = 0
        for values in (potential, pre_trace, post_trace):
            values *= 0.95
        if time_ms % 1000 == 0:
            history.append(w.copy())
    return spikes, history


def main(example: str) -> None:
    synapses = scipy.sparse.random_array((200, 40), density=0.3, dtype=np.float32, random_state=0)
    first = np.full(synapses.shape, np.nan, np.float32)
    first[synapses.coords] = synapses.data
    spikes, history = simulate(first)

    with tempfile.TemporaryDirectory() as folder:
        given, final, recording = (Path(folder, name) for name in ("in.mtx", "out.mtx", "w.dat"))
        scipy.io.mmwrite(given, synapses.astype(np.float64))
        printed = subprocess.check_output([example, given, final, recording], text=True)
        written = scipy.io.mmread(final, spmatrix=False).toarray()
        records = np.fromfile(recording, [("ms", "<i8"), ("w", "<f4", first.shape)], offset=55)

    print(printed, end="")
    changed = int((np.abs(history[-1] - first) >= 0.05).sum())
    assert min(spikes, changed) > 0
    assert printed.startswith(f"{spikes} spikes\n{changed} weights changed"), (spikes, changed)
    np.testing.assert_array_equal(records["ms"], [0, 1000, 2000, 3000])
    np.testing.assert_allclose(records["w"], history, atol=1e-6)
    np.testing.assert_allclose(written, np.nan_to_num(history[-1]), atol=1e-6)
    print("The example agrees with NumPy.")


if __name__ == "__main__":
    main(sys.argv[1])
