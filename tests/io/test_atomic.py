"""A writer that fails, or dies, leaves the old file whole."""

import errno
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import spikemat as sm
from spikemat._io import npz

WRITERS = [sm.write_wmat, sm.save, lambda path, matrix: npz.write(path, matrix, state=None)]


@pytest.mark.parametrize("writer", WRITERS, ids=["wmat", "checkpoint", "npz"])
def test_running_out_of_room(write, writer):
    path, matrix = write("old"), sm.DenseMatrix(np.ones((700, 700), np.float32))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, before[1]))
    try:
        with pytest.raises(OSError, match=r"w\.wmat") as raised:
            writer(path, matrix)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert raised.value.errno == errno.EFBIG
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == "old"


# The kernel kills a process whose file outgrows the limit, so it dies midway on every run.
DOOMED = """
import resource, signal, sys
import numpy as np
import spikemat as sm

matrix = sm.DenseMatrix(np.ones((700, 700), np.float32))
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))
getattr(sm, sys.argv[1])(sys.argv[2], matrix)
"""


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["write_wmat", "save"])
def test_being_killed(write, writer):
    path = write("old")
    assert (
        subprocess.run([sys.executable, "-c", DOOMED, writer, path]).returncode == -signal.SIGXFSZ
    )
    assert path.read_text() == "old"
    assert [part.stat().st_size for part in path.parent.glob(".spikemat-*.part")] == [1_500_000]
