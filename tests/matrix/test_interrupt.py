"""Ctrl-C stops a long call in Rust, and a builder is then as it was."""

import _thread
import operator
import os
import pickle
import signal
import threading
from functools import partial

import numpy as np
import pytest

import spikemat as sm
from spikemat._core import io, matrix

N = 400
ROWS, COLS = np.random.default_rng(0).permutation(np.indices((N, N)).reshape(2, -1), axis=1)
PLACES = {"source_positions": np.arange(N)[:, None], "target_positions": np.arange(N)[:, None]}


@pytest.fixture(autouse=True)
def handler():
    """A process that a script starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupted(function):
    """`function`, entered while a Ctrl-C is pending. It must not run to its end."""

    def call(*arguments):
        # No Python code runs between these two, so nothing else can handle the signal first.
        done, steps = [], [_thread.interrupt_main, partial(function, *arguments)]
        try:
            done.extend(map(operator.call, steps))
        finally:
            assert len(done) == 1, "it ran to its end"

    return call


class Interrupting:
    """Stands for an object of the core, one of whose methods is `interrupted`."""

    def __init__(self, core, method):
        self.core = core
        setattr(self, method, interrupted(getattr(core, method)))

    def __getattr__(self, name):
        return getattr(self.core, name)


EDITS = {
    "p": ("connect", lambda b: b.connect_random(p=0.5)),
    "in_degree": ("connect", lambda b: b.connect_random(in_degree=N // 2)),
    "out_degree": ("connect", lambda b: b.connect_random(out_degree=N // 2, delay=2)),
    "total": ("connect", lambda b: b.connect_random(total=N * N)),
    "full": ("connect", lambda b: b.connect_full()),
    "distance": ("connect", lambda b: b.connect_by_distance(radius=50, **PLACES)),
    "copy": ("write", lambda b: b.connect_from_sparse(sm.DenseMatrix(np.ones((N, N))))),
    "block": ("write", lambda b: operator.setitem(b, np.s_[:9, :], 3)),
    "pairs": ("set", lambda b: operator.setitem(b, (ROWS, COLS), 3)),
    "a pair": ("set", lambda b: operator.setitem(b, (1, 1), 3)),
    "remove": ("discard", lambda b: operator.delitem(b, (np.arange(N), np.arange(N)))),
    "look up": ("get", lambda b: b[ROWS, COLS]),
    "build": ("write_csr", lambda b: b.build("delayed")),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_builder_stops_and_is_as_it_was(edit):
    builder = sm.MatrixBuilder((N, N)).connect_one_to_one(weight=2, delay=1)
    before, core = pickle.dumps(builder), builder._core
    builder._core = Interrupting(core, EDITS[edit][0])
    with pytest.raises(KeyboardInterrupt):
        EDITS[edit][1](builder)
    builder._core = core
    assert pickle.dumps(builder) == before


def sparse():
    return sm.SparseMatrix.from_coo(1.0, ROWS, COLS, (N, N))


def procedural():
    return sm.ProceduralMatrix((N, N), p=0.5, seed=0).to_sparse()


def through_a_file(write, read):
    def run(folder):
        write(folder / "w", sparse())
        return read(folder / "w")

    return run


def saved_dynamic(path, W):
    sm.save(path, sm.DynamicMatrix.from_sparse(W))


def read_shuffled(folder):
    np.savetxt(folder / "w.csv", np.c_[ROWS, COLS], "%d,%d", header="pre,post", comments="")
    return sm.read_edges(folder / "w.csv")


CALLS = {
    "compress": (matrix, lambda _: sparse()),
    "index_columns": (matrix, lambda _: sparse()),
    "repack": (matrix, lambda _: sm.DynamicMatrix.from_sparse(sparse())),
    "find": (matrix, lambda _: sparse()[ROWS, COLS]),
    "check": (matrix, through_a_file(saved_dynamic, sm.load)),
    "count_drawn": (matrix, lambda _: procedural()),
    "list_drawn": (matrix, lambda _: procedural()),
    "read_wmat": (io, through_a_file(sm.write_wmat, sm.read_wmat)),
    "group_rows": (io, read_shuffled),
}


@pytest.mark.parametrize("name", CALLS)
def test_other_calls_stop(name, monkeypatch, tmp_path):
    module, run = CALLS[name]
    monkeypatch.setattr(module, name, interrupted(getattr(module, name)))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)


def test_a_dense_snapshot_stops_and_is_undone(tmp_path):
    with sm.ConnectionMonitor(sparse(), tmp_path / "w.dat") as monitor:
        monitor.take_snapshot(sparse=True)
        core, monitor._core = monitor._core, Interrupting(monitor._core, "observe")
        with pytest.raises(KeyboardInterrupt):
            monitor.observe(1000, sparse())
        monitor._core = core
        monitor.set_update_time_interval_sec(-1)
    assert sm.read_snapshots(tmp_path / "w.dat").times_ms.tolist() == [0]


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="it needs a signal of its own")
def test_a_real_signal_stops_a_call_that_would_take_seconds_with_its_handlers_exception():
    def give_up(*_):
        raise TimeoutError("from the handler")

    builder, before = sm.MatrixBuilder((40_000, 40_000)), signal.signal(signal.SIGUSR1, give_up)
    timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGUSR1))

    def connect():
        timer.start()
        builder.connect_random(p=0.1)

    try:
        with pytest.raises(TimeoutError, match="from the handler"):
            connect()
    finally:
        timer.join()
        signal.signal(signal.SIGUSR1, before)
    assert builder.nnz == 0
