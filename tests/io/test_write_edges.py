import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import spikemat as sm

pytestmark = pytest.mark.filterwarnings("error::spikemat.WmatWarning")

DENSE = np.float32([[0, 0.1, 0], [0, 0, 0], [-2.5, 0, 1e-20]])


@pytest.fixture
def matrix():
    return sm.SparseMatrix.from_dense(DENSE)


def test_csv(matrix):
    sm.write_edges(file := io.StringIO(), matrix, format="csv")
    assert file.getvalue() == "source,target,weight\n0,1,0.1\n2,0,-2.5\n2,2,1e-20\n"


@pytest.mark.parametrize("name", ["w.parquet", "w.conn"])
def test_parquet_and_pynn_keep_the_shape(tmp_path, name):
    wide = np.pad(DENSE, [(1, 1), (1, 4)])
    sm.write_edges(tmp_path / name, sm.SparseMatrix.from_dense(wide))
    np.testing.assert_array_equal(sm.read_edges(tmp_path / name)[0].to_dense(), wide)


@pytest.fixture
def delayed():
    return sm.DelayedMatrix.from_coo([0.5, 2, 4], [0, 0, 2], [1, 1, 0], [3, 65535, 1], (3, 3))


@pytest.mark.parametrize("name", ["w.csv", "w.parquet", "w.conn"])
def test_delays_come_back(delayed, tmp_path, name):
    for step_ms in (0.1,) if name == "w.conn" else (0.1, None):
        sm.write_edges(tmp_path / name, delayed, step_ms=step_ms)
        back, _ = sm.read_edges(tmp_path / name, step_ms=step_ms)
        for array in ("rows", "indices", "delays", "data"):
            np.testing.assert_array_equal(getattr(back, array), getattr(delayed, array))


def test_delays_are_never_lost_silently(delayed, tmp_path):
    with pytest.raises(ValueError, match="`step_ms`"):
        sm.write_edges(tmp_path / "w.conn", delayed)
    with pytest.warns(sm.WmatWarning, match="delays are dropped"):
        sm.write_wmat(path := tmp_path / "w.wmat", delayed)
    assert sm.read_wmat(path).data.tolist() == [2.5, 4]


def test_arrow_reads_our_parquet(matrix, tmp_path):
    sm.write_edges(path := tmp_path / "w.pq", matrix, labels=[2**62, 5, 7])
    expected = {"source": [2**62, 7, 7], "target": [5, 2**62, 7], "weight": matrix.data.tolist()}
    assert pq.read_table(path).to_pydict() == expected


@pytest.mark.parametrize("name", ["w.parquet", "w.safetensors"])
@pytest.mark.parametrize("labels", [[" z", "007", "z", "alone"], [2**64 - 1, 1, 0, 5]])
def test_parquet_and_checkpoints_keep_all_labels_in_order(tmp_path, name, labels):
    matrix = sm.SparseMatrix.from_dense(np.pad(DENSE, (0, 1)))
    (sm.write_edges if name == "w.parquet" else sm.save)(tmp_path / name, matrix, labels=labels)
    back, found = sm.read_edges(tmp_path / name)
    assert (back.to_dense().tolist(), found.tolist()) == (matrix.to_dense().tolist(), labels)


def test_labels_stay_text_in_a_spreadsheet():
    changed = ["=1+1", "+1", "-a", "@a", "720575940600000001", "007", "1E5", "SEPT2", "true", "1/2"]
    labels = [*changed, "AVAL", "Marginal", "a;=1+1"]
    matrix = sm.SparseMatrix.from_dense(np.eye(len(labels)))
    sm.write_edges(file := io.StringIO(), matrix, labels=labels, format="csv")
    _, *rows = csv.reader(file.getvalue().splitlines())
    assert [row[0] for row in rows] == [f"'{label}" for label in changed] + labels[-3:]
    assert '"a;=1+1"' in file.getvalue()


LABEL = st.text("'\"=,;#% \t1e.-aé|", min_size=1, max_size=6).filter(lambda s: s == s.strip())


@given(
    st.lists(LABEL | st.sampled_from(["pre", "nan", "source"]), min_size=3, max_size=3, unique=True)
    | st.lists(st.integers(-(2**63), 2**63 - 1), min_size=3, max_size=3, unique=True),
    st.sampled_from(["csv", "tsv"]),
)
def test_labels_come_back_from_text(labels, format):
    labels = sorted(labels)
    matrix = sm.SparseMatrix.from_dense(DENSE)
    sm.write_edges(file := io.BytesIO(), matrix, labels=labels, format=format)
    back, found = sm.read_edges(
        io.BytesIO(file.getvalue()), labels=labels if "nan" in labels else None
    )
    order = [list(map(str, found)).index(str(label)) for label in labels]
    np.testing.assert_array_equal(back.to_scipy().toarray()[np.ix_(order, order)], DENSE)


def test_a_failure_leaves_the_old_file(matrix, tmp_path):
    (path := tmp_path / "w.csv").write_text("old")
    for options, message in [
        ({"labels": ["a", "b\n", "c"]}, "would not read back"),
        ({"labels": ["a"]}, "1 labels"),
        ({"format": "xlsx"}, "expected csv, tsv, parquet, pynn"),
    ]:
        with pytest.raises(ValueError, match=message):
            sm.write_edges(path, matrix, **options)
    with pytest.raises(ValueError, match="the name gives no `format`"):
        sm.write_edges(tmp_path / "w.txt", matrix)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_pynn_reads_our_list_and_we_read_its(delayed, tmp_path):
    import pyNN.mock as sim

    sm.write_edges(ours := tmp_path / "w.conn", delayed, step_ms=0.1)
    sim.setup(timestep=0.1)
    cells = sim.Population(3, sim.IF_cond_exp())
    synapses = sim.Projection(cells, cells, sim.FromFileConnector(str(ours)), sim.StaticSynapse())
    loaded = sorted(map(tuple, synapses.get(["weight", "delay"], format="list")))
    assert loaded == [(0, 1, 0.5, 0.3), (0, 1, 2, 6553.5), (2, 0, 4, 0.1)]
    synapses.save("all", str(theirs := tmp_path / "theirs"), format="list")
    back, _ = sm.read_edges(theirs, step_ms=0.1)
    assert (back.data.tolist(), back.delays.tolist()) == ([0.5, 2, 4], [3, 65535, 1])


@pytest.mark.slow
def test_the_connectome_example(outside_data, tmp_path):
    example = Path(__file__).parents[2] / "examples/connectome.py"
    edges = outside_data / "edge-lists/herm_full_edgelist.csv"
    command = [sys.executable, example, edges]
    printed = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert "448 neurons, 6625 synapses" in printed
    # Only a tenth of the neurons are driven, so the others fire through the synapses.
    assert 100 < int(printed.split(" fired")[0].split()[-1]) < 448
    with Image.open(tmp_path / "connectome.png") as image:
        assert len(image.getcolors(1 << 24)) > 100
