"""Tries, in the working directory, what each operating system does in its own way."""

import errno
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import spikemat as sm

W = sm.ProceduralMatrix((30, 40), p=0.2, spread=1.0, seed=0).to_sparse()


def refusal(action: Callable[..., object], *arguments: object, **options: object) -> OSError:
    try:
        action(*arguments, **options)
    except OSError as error:
        return error
    raise AssertionError(f"{action} took {arguments}")


def files_are_replaced_under_any_name() -> None:
    for write, read in (sm.write_wmat, sm.read_wmat), (sm.save, sm.load):
        for matrix in W, 2 * W:
            write("größe 重み", matrix)
            np.testing.assert_array_equal(read("größe 重み").to_dense(), matrix.to_dense())


def errors_are_pythons_own() -> None:
    # Windows' code for a missing folder is the errno of a missing process.
    error = refusal(sm.write_wmat, "absent/w.wmat", W)
    assert type(error) is FileNotFoundError, repr(error)
    assert (error.errno, error.filename) == (errno.ENOENT, "absent/w.wmat")


def a_recording_has_one_writer_and_any_readers() -> None:
    for path in "w.dat", "w":
        with sm.ConnectionMonitor(W, path) as monitor:
            monitor.observe(1000, 2 * W)
            np.testing.assert_array_equal(sm.read_snapshots(path)[1].data, 2 * W.data)
            error = refusal(sm.ConnectionMonitor, W, path, if_exists="replace")
            assert type(error) is FileExistsError, repr(error)
        sm.ConnectionMonitor(W, path, if_exists="continue").close()


def a_closed_pipe_ends_a_command_quietly() -> None:
    sm.save("big", sm.DenseMatrix(np.ones((300, 300), np.float32)))
    command = [sys.executable, "-m", "spikemat", "convert", "big", "-"]
    with (
        open("errors", "wb") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process,
    ):
        assert process.stdout is not None
        assert process.stdout.readline().startswith(b"%%MatrixMarket")
        process.stdout.close()
    assert process.returncode == 141, Path("errors").read_bytes()


if __name__ == "__main__":
    files_are_replaced_under_any_name()
    errors_are_pythons_own()
    a_recording_has_one_writer_and_any_readers()
    a_closed_pipe_ends_a_command_quietly()
    print("files, errors, locks and pipes work")
