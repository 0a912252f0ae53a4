import errno
import json
import os
import pickle
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import scipy.io

import spikemat as sm
from monitor.forms import HEADER, read_dat, with_nan

FIXTURE = Path(__file__).with_name("recording-v1")


def run(matrix, path, times, **options):
    """Records weights that equal the time."""
    with sm.ConnectionMonitor(matrix.with_data(0.0), path, **options) as monitor:
        for time in times:
            monitor.observe(time, matrix.with_data(float(time)))
    return monitor


def stored(path):
    snapshots = sm.read_snapshots(path)
    times = snapshots.times_ms.tolist()
    assert [np.unique(w.data).item() for w in snapshots] == times
    return times


def contents(path):
    return [file.read_bytes() for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


@pytest.mark.parametrize(
    ("interval_s", "expected"),
    [
        (1, [0, 1000, 2001, 5200, 5300]),
        (2, [0, 2001, 5200, 5300]),
        (0.5, [0, 999, 1000, 2001, 5200, 5300]),
        (-1, []),
    ],
)
def test_snapshots_are_written_when_due(matrix, store, interval_s, expected):
    run(matrix, store, [999, 1000, 1000, 1001, 2001, 5200, 5300], interval_s=interval_s)
    assert stored(store) == expected


def test_the_connection_is_stored(matrix, weights, store):
    pre, post = sm.Group("in", (1, 2, 3), 4), sm.Group("out", (5, 1, 1), 7)
    options = {"connect_id": 3, "plastic": False, "weight_range": (-1.5, np.inf)}
    sm.ConnectionMonitor(matrix, store, pre=pre, post=post, **options).close()
    snapshots = sm.read_snapshots(store)
    assert {name: getattr(snapshots, name) for name in options} == options
    assert (snapshots.pre[1:], snapshots.post[1:]) == (pre[1:], post[1:])
    np.testing.assert_array_equal(with_nan(snapshots[0]), weights)
    if store.is_file():
        header, records = read_dat(store)
        assert header[2:] == (3, 4, 1, 2, 3, 7, 5, 1, 1, matrix.nnz, False, -1.5, np.inf)
        np.testing.assert_array_equal(records[0], weights)


def test_the_default_path_is_carlsims(matrix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(matrix, "default", [], pre="in", post="exc").path == Path("results/conn_in_exc.dat")
    assert stored(tmp_path / "results" / "conn_in_exc.dat") == [0]
    path = run(matrix, "default", [], pre="L2/3", post="../a:b").path
    assert path == Path("results/conn_L2_3_.._a_b.dat")


def test_a_structure_is_stored_once_for_each_rewiring(matrix, tmp_path):
    w = sm.DynamicMatrix.from_sparse(matrix)
    with sm.ConnectionMonitor(w, tmp_path) as monitor:
        for second in (1, 2, 3):
            w[2, 3] = second if second > 1 else 9.0
            monitor.observe(1000 * second, w)
    structures = sorted(tmp_path.glob("structure-*"))
    assert [file.stem for file in structures] == [
        "structure-000000000000",
        "structure-000000001000",
    ]
    expected, last = w.to_scipy(), tmp_path / "weights-000000003000.safetensors"
    for name, array in (
        safetensors.numpy.load_file(structures[1]) | safetensors.numpy.load_file(last)
    ).items():
        np.testing.assert_array_equal(array, getattr(expected, name))


def test_version_1_opens():
    snapshots, nan = sm.read_snapshots(FIXTURE), np.nan
    assert snapshots.times_ms.tolist() == [0, 1000, 1500]
    assert (snapshots.pre, snapshots.post) == (("in", (2, 1, 1), 0), ("out", (1, 3, 1), 5))
    assert (snapshots.connect_id, snapshots.plastic, snapshots.weight_range) == (
        2,
        True,
        (-2, np.inf),
    )
    expected = [
        [[nan, 0.5, nan], [-1, nan, 0]],
        [[nan, 1, nan], [-2, nan, 0]],
        [[nan, 1, 3], [-2, nan, 0]],
    ]
    np.testing.assert_array_equal([with_nan(w) for w in snapshots], expected)


def test_reading_is_lazy(matrix, tmp_path):
    run(matrix, tmp_path, [1000, 2000, 3000])
    (tmp_path / "weights-000000002000.safetensors").write_bytes(b"damaged beyond repair")
    snapshots = sm.read_snapshots(tmp_path)
    assert snapshots[::-2].times_ms.tolist() == [w.data[0] for w in snapshots[::-2]] == [3000, 1000]
    with pytest.raises(ValueError, match=r"2000\.safetensors: the file is not"):
        list(snapshots)
    with pytest.raises(IndexError, match="snapshot -5 is out of range: there are 4"):
        snapshots[-5]


def test_an_existing_recording_is_refused_continued_or_replaced(matrix, store):
    run(matrix, store, [1000, 1200])
    before = contents(store)
    with pytest.raises(FileExistsError, match="set if_exists"):
        sm.ConnectionMonitor(matrix, store)
    with pytest.raises(ValueError, match=r"grid \[6, 1, 1\].*cannot be continued"):
        sm.ConnectionMonitor(matrix.T, store, if_exists="continue")
    with pytest.raises(ValueError, match=r"time runs backwards.*1200 ms"):
        sm.ConnectionMonitor(matrix, store, if_exists="continue", start_ms=1000)
    with pytest.raises(ValueError, match="time runs backwards"):
        run(matrix, store, [1100], if_exists="continue")
    assert contents(store) == before
    run(matrix, store, [1900, 2000], if_exists="continue")
    assert stored(store) == [0, 1000, 1200, 2000]
    run(matrix, store, [7], if_exists="replace")
    assert stored(store) == [0, 7]


def test_a_run_that_resumes_from_a_checkpoint_rewinds_its_recording(matrix, store):
    with sm.ConnectionMonitor(matrix, store) as monitor:
        monitor.observe(1000, matrix), monitor.observe(2000, 2 * matrix)
        monitor.observe(3000, sm.SparseMatrix.from_dense(np.ones(matrix.shape)))
    before = contents(store)
    with pytest.raises(ValueError, match=r'3000 ms\. Set if_exists to "rewind"'):
        sm.ConnectionMonitor(matrix, store, if_exists="continue", start_ms=2000)
    with pytest.raises(ValueError, match="give that as start_ms"):
        run(matrix, store, [2500], if_exists="continue")
    with pytest.raises(ValueError, match="rewinding needs start_ms"):
        sm.ConnectionMonitor(matrix, store, if_exists="rewind")
    with pytest.raises(ValueError, match="cannot be continued"):
        sm.ConnectionMonitor(matrix.T, store, if_exists="rewind", start_ms=0)
    assert contents(store) == before

    with sm.ConnectionMonitor(2 * matrix, store, if_exists="rewind", start_ms=2000) as monitor:
        assert sm.read_snapshots(store).times_ms.tolist() == [0, 1000, 2000]
        assert not list(store.glob("*3000*"))
        monitor.observe(3000, 3 * matrix)
    for factor, weights in zip([1, 1, 2, 3], sm.read_snapshots(store), strict=True):
        np.testing.assert_array_equal(with_nan(weights), with_nan(factor * matrix))
    sm.ConnectionMonitor(matrix, store, if_exists="rewind", start_ms=1500).close()
    assert sm.read_snapshots(store).times_ms.tolist() == [0, 1000, 1500]


def test_replacing_spares_other_files(matrix, tmp_path):
    others = [tmp_path / name for name in ("notes.txt", "weights-1.safetensors")]
    for file in others:
        file.write_text("mine")
    run(matrix, tmp_path, [1000])
    run(matrix, tmp_path, [], if_exists="replace")
    assert stored(tmp_path) == [0]
    assert [file.read_text() for file in others] == ["mine", "mine"]


def test_two_monitors_cannot_share_a_recording(matrix, store):
    monitor = sm.ConnectionMonitor(matrix, store)
    with monitor, pytest.raises(FileExistsError, match="another monitor"):
        sm.ConnectionMonitor(matrix, store, if_exists="replace")
    with pytest.raises(ValueError, match="the monitor is closed"):
        monitor.observe(1, matrix)
    assert len(sm.read_snapshots(store)) == 1


FORKED = """
import os, sys
import spikemat as sm
w = sm.DenseMatrix([[1.0]])
for path in sys.argv[1:]:
    monitor, (waiting, release) = sm.ConnectionMonitor(w, path, interval_s=-1), os.pipe()
    if not (worker := os.fork()):
        os.read(waiting, 1)
        os._exit(0)
    if not (closer := os.fork()):
        monitor.close()
        os._exit(0)
    os.waitpid(closer, 0)
    try:
        sm.ConnectionMonitor(w, path, if_exists="replace")
    except FileExistsError:
        monitor.close()
        sm.ConnectionMonitor(w, path, if_exists="replace").close()
        print("reopened")
    finally:
        os.write(release, b".")
        os.waitpid(worker, 0)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_forked_processes_neither_keep_nor_end_the_lock(tmp_path):
    command = [sys.executable, "-c", FORKED, tmp_path / "w.dat", tmp_path / "w"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.stdout.split() == ["reopened"] * 2, result.stderr


def test_pickled_snapshots_open_the_recording_anew(matrix, store, monkeypatch):
    with sm.ConnectionMonitor(matrix, store) as monitor:
        monitor.observe(1000, matrix.with_data(2.0))
        monkeypatch.chdir(store.parent)
        pickled = pickle.dumps(sm.read_snapshots(store.name)[::-1])
        monitor.observe(2000, matrix)
    monkeypatch.undo()
    snapshots = pickle.loads(pickled)
    assert snapshots.times_ms.tolist() == [1000, 0]
    np.testing.assert_array_equal(snapshots[0].data, 2)
    sm.ConnectionMonitor(matrix, store, if_exists="replace").close()
    with pytest.raises(ValueError, match="no longer has the snapshots"):
        pickle.loads(pickled)


KILLED = """
import resource, signal, sys
import spikemat as sm
w = sm.DenseMatrix([[0.0] * 100] * 100)
monitors = [sm.ConnectionMonitor(w, path) for path in sys.argv[1:]]
for monitor in monitors:
    monitor.observe(1000, w.with_data(1000.0))
# The system kills a process that writes beyond this size: in the middle of a snapshot.
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
w = w.with_data(2000.0)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000 if sys.argv[1].endswith("dat") else 20_000,) * 2)
monitor.observe(2000, w)
"""


@pytest.mark.slow
def test_a_process_killed_in_a_write_loses_that_snapshot_alone(store):
    assert subprocess.run([sys.executable, "-c", KILLED, store], check=False).returncode < 0
    with pytest.warns(UserWarning, match="is partial.*it is left out"):
        assert stored(store) == [0, 1000]
    with pytest.warns(UserWarning, match="is partial.*it is dropped"):
        run(sm.DenseMatrix(np.zeros((100, 100))), store, [2000], if_exists="continue")
    assert stored(store) == [0, 1000, 2000]
    assert sm.read_snapshots(store).partial is None


def test_a_failed_write_is_undone_and_can_be_repeated(matrix, store):
    resource = pytest.importorskip("resource")
    monitor, w = sm.ConnectionMonitor(matrix.with_data(0.0), store), matrix.with_data(1000.0)
    monitor.take_snapshot()
    before, limits = contents(store), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200 if store.is_file() else 20, limits[1]))
    try:
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            monitor.observe(1000, w)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(store) == before
    monitor.close()
    assert stored(store) == [0, 1000]


def test_a_big_endian_file(tmp_path):
    path = tmp_path / "renamed.bin"
    fields = 202029319, 0.3, 1, 0, 2, 1, 1, 1, 1, 1, 1, 1, True, 0, 4
    path.write_bytes(struct.pack(f">{HEADER.format[1:]}q2f", *fields, 250, np.nan, 1.5))
    snapshots = sm.read_snapshots(path)
    assert (snapshots.times_ms.tolist(), snapshots.weight_range) == ([250], (0, 4))
    np.testing.assert_array_equal(with_nan(snapshots[0]), [[np.nan], [1.5]])


@pytest.mark.parametrize(
    ("offset", "value", "message"),
    [
        (0, struct.pack("<i", 206661989), "the signature is 206661989, expected 202029319"),
        (4, struct.pack("<f", 0.4), "version is 0.4, newer than 0.3"),
        (14, struct.pack("<i", -6), "negative extent"),
        (55, struct.pack("<q", 1001), "time runs backwards: snapshot 1 is at 1000 ms, after 1001"),
    ],
)
def test_a_bad_dat_file(matrix, tmp_path, offset, value, message):
    run(matrix, path := tmp_path / "w.dat", [1000])
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(value)
    with pytest.raises(ValueError, match=message):
        sm.read_snapshots(path)
    with pytest.raises(ValueError, match=message):
        sm.ConnectionMonitor(matrix, path, if_exists="continue")


def test_a_bad_folder(tmp_path):
    with pytest.raises(ValueError, match="no recording"):
        sm.read_snapshots(tmp_path)
    with pytest.raises(FileNotFoundError):
        sm.read_snapshots(tmp_path / "absent")
    header = shutil.copytree(FIXTURE, tmp_path / "w") / "recording.json"
    header.write_bytes((FIXTURE / header.name).read_bytes().replace(b'"in"', b'"caf\xe9"'))
    with pytest.raises(ValueError, match="not UTF-8"):
        sm.read_snapshots(header.parent)
    header.write_text(json.dumps({"format": "spikemat-recording", "version": 2}))
    with pytest.raises(ValueError, match="version is 2, newer than 1: upgrade"):
        sm.read_snapshots(header.parent)


def test_auryns_series(outside_data):
    index = outside_data / "auryn-written" / "series.0.wmat"
    snapshots = sm.read_snapshots(index)
    assert snapshots.times_ms.tolist() == [0, 500, 1000, 1500]
    for k, snapshot in enumerate(snapshots):
        with open(f"{index}{k:02}", "rb") as file:
            expected = scipy.io.mmread(file, spmatrix=False).toarray().astype(np.float32)
        np.testing.assert_array_equal(snapshot.to_scipy().toarray(), expected)


def test_auryns_series_on_two_ranks(tmp_path):
    indexes = [tmp_path / f"w.{rank}.wmat" for rank in (0, 1)]
    for rank, index in enumerate(indexes):
        steps = range(3 - rank)
        index.write_text("".join(f"{k * 0.0005:f} 0 0 out/{index.name}0{k}\n" for k in steps))
        for k in steps:
            header = "%%MatrixMarket matrix coordinate real general\n% Locked range: 2\n"
            Path(f"{index}0{k}").write_text(f"{header}1 2 1\n1 {rank + 1} {10 * k + rank}\n")
    with pytest.warns(UserWarning, match="snapshot 2 is partial"):
        snapshots = sm.read_snapshots(indexes)
    assert snapshots.times_ms.tolist() == [0, 0.5]
    assert [w.data.tolist() for w in snapshots] == [[0, 1], [10, 11]]
    with pytest.raises(ValueError, match="from 1 of 2 ranks"):
        sm.read_snapshots(indexes[0])
