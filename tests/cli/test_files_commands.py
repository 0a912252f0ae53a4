import errno
import io
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import spikemat as sm
from spikemat._cli import console, main

BANNER = "%%MatrixMarket matrix coordinate real general\n"
TEXT = (
    BANNER + "% Connection name: E to I\n%\n3 4 4\n1 2 0.123456789012\n1 4 0.0\n3 2 -2.0\n3 3 5.0\n"
)
VALUES = np.array([0.123456789012, 0, -2, 5])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.wmat").write_text(TEXT)
    (tmp_path / "cut.wmat").write_text(TEXT[:-5])
    for k in range(2):
        (tmp_path / f"r.{k}.wmat").write_text(
            f"{BANNER}% Locked range: 2\n1 2 1\n1 {k + 1} {k + 5}\n"
        )
    return tmp_path


@pytest.fixture
def run(capsys):
    """Runs a command line, checks its exit code, and returns what it printed."""

    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return run


def test_info_as_json(run):
    facts = json.loads(run("info w.wmat --json").out)
    assert facts.pop("weights") == pytest.approx(
        {name: getattr(VALUES, name)() for name in ("min", "mean", "max", "std", "sum")}
        | {"zero": 1, "negative": 1, "not_finite": 0},
        rel=1e-14,
    )
    assert facts == {
        "format": "wmat",
        "class": "SparseMatrix",
        "name": "E to I",
        "comments": [],
        "shape": [3, 4],
        "dtype": None,
        "synapses": 4,
        "density": 1 / 3,
        "out_degree": {"min": 0, "mean": 4 / 3, "max": 2, "unconnected": 1},
        "in_degree": {"min": 0, "mean": 1, "max": 2, "unconnected": 1},
    }


def test_info_as_text(run):
    printed = run("info w.wmat")
    assert "shape       3 x 4\n" in printed.out
    assert "in degree   min 0, mean 1, max 2, unconnected 1\n" in printed.out
    assert printed.err == ""


def test_info_on_checkpoints(run):
    sparse = sm.SparseMatrix.from_dense(np.float32([[np.nan, 3, 0], [0, 0, np.inf]]))
    sparse.name = "\x1b[2J"
    sm.save("complex", sm.ComplexMatrix.from_sparse(sparse, 2))
    sm.save("dynamic", sm.DynamicMatrix.from_sparse(sparse, 1))
    sm.save("empty", sm.DenseMatrix(np.zeros((0, 2), np.float16)))
    facts = json.loads(run("info complex --json").out)
    assert (facts["weights"]["mean"], facts["weights"]["not_finite"]) == (3, 2)
    assert (facts["num_states"], facts["state_1"]["zero"], facts["dtype"]) == (2, 3, "float32")
    assert json.loads(run("info dynamic --json").out)["spare_slots"] == 2
    assert "\x1b" not in run("info dynamic").out
    assert json.loads(run("info empty --json").out)["weights"]["mean"] is None


def test_info_on_a_snapshot_series(run, folder):
    (folder / "s.0.wmat").write_text("0.0 1 0 out/w.wmat\n0.5 1 0 out/w.wmat\n")
    assert json.loads(run("info s.0.wmat --json").out)["shape"] == [3, 4]


def test_converting_keeps_every_digit(run, folder):
    run("convert w.wmat w.npz")
    np.testing.assert_array_equal(scipy.sparse.load_npz("w.npz").data, VALUES)
    run("convert w.npz w.safetensors")
    run("convert w.safetensors w.mtx.gz")
    np.testing.assert_array_equal(scipy.io.mmread("w.mtx.gz", spmatrix=False).data, VALUES)
    run("convert w.wmat copy --to wmat")
    assert (folder / "copy").read_text() == TEXT


def test_a_checkpoint_made_from_text_is_what_read_wmat_gives(run):
    run("convert w.wmat w.safetensors")
    matrix = sm.load("w.safetensors")
    np.testing.assert_array_equal(matrix.data, VALUES.astype(np.float32), strict=True)
    assert (matrix.name, matrix.column_access) == ("E to I", True)
    run("convert w.safetensors half.safetensors --dtype bfloat16 --name half")
    assert (sm.load("half.safetensors").dtype.name, sm.load("half.safetensors").name) == (
        "bfloat16",
        "half",
    )
    facts = json.loads(run("info half.safetensors --json").out)
    assert (facts["dtype"], facts["weights"]["min"]) == ("bfloat16", -2)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_layouts(run, layout):
    scipy.sparse.save_npz("in.npz", scipy.sparse.coo_array([[1, 4], [2, 3]]).asformat(layout))
    assert run("convert in.npz -").out.endswith("2 2 4\n1 1 1.0\n1 2 4.0\n2 1 2.0\n2 2 3.0\n")


def test_states(run):
    matrix = sm.ComplexMatrix.from_sparse(sm.read_wmat("w.wmat"), 2)
    matrix.set_state_vector(1, 7.0)
    sm.save("c.safetensors", matrix)
    for output in ("o.wmat", "o.npz"):
        assert "state 0 alone" in (warning := run(f"convert c.safetensors {output}").err)
        assert "--state" in warning
    assert run("convert c.safetensors - --state 1").out.endswith("3 3 7.0\n")
    run("convert c.safetensors all.safetensors")
    assert sm.load("all.safetensors").num_states == 2
    run("convert c.safetensors one.safetensors --state 1")
    assert sm.load("one.safetensors").data.tolist() == [7] * 4


def test_named_states_of_repeated_synapses(run):
    listed = [1.0, 2.0], [0, 0], [1, 1], [3, 3], (2, 2)
    sm.save("d", sm.DelayedMatrix.from_coo(*listed, states={"tag": np.array([4, 6])}))
    facts = json.loads(run("info d --json").out)
    assert (facts["synapses"], facts["state_tag"]["mean"]) == (2, 5)
    assert "tag with --state" in run("convert d - --to csv").err
    assert run("convert d - --to csv --state tag").out.endswith("0,1,4.0,3\n0,1,6.0,3\n")
    for state, values in ("tag", [4, 6]), ("0", [1, 2]):
        run(f"convert d alone.safetensors --state {state}")
        alone = sm.load("alone.safetensors", dtype="float32")
        assert (alone.data.tolist(), alone.delays.tolist()) == (values, [3, 3])
        assert alone.states._fields == ("weight",)


def test_a_saved_queue_is_not_dropped_without_a_word(run):
    W = sm.DelayedMatrix.from_coo(1.0, [0], [1], 3, (2, 2))
    sm.save("running", W, queue=W.queue())
    assert "spikes in flight are dropped" in run("convert running still.safetensors").err
    assert run("convert still.safetensors again.safetensors").err == ""


def test_a_list_keeps_its_labels_through_every_format(run, folder):
    (folder / "in").write_text("from;to;n\nb;a;2\nb;a;3\na;c;0,5\n")
    facts = json.loads(run("info in --weight n --json").out)
    assert (facts["format"], facts["synapses"], facts["entries"]) == ("csv", 2, 3)
    assert "choose with --weight among 'n', or pass --no-weight" in run("info in").err
    run("convert in a.safetensors --weight 2")
    assert json.loads(run("info a.safetensors --json").out)["labels"] == ["a", "b", "c"]
    run("convert a.safetensors b.parquet")
    run("convert b.parquet c.tsv.gz")
    assert run("convert c.tsv.gz - --to csv").out == "source,target,weight\na,c,0.5\nb,a,5.0\n"
    assert "labels are dropped" in run("convert c.tsv.gz d.wmat").err


def test_info_says_how_it_read_a_table(run, folder):
    (folder / "list").write_text("Type,post,pre,w\nchem,a,b,2\ngap,a,c,1\nother,c,c,1\n")
    facts = json.loads(run("info list --where Type=chem,gap --where pre=b --json").out)
    assert (facts["read_as"], facts["labels"]) == ("list", ["a", "b"])
    assert facts["columns"] == {"source": "pre", "target": "post", "weight": "w"}
    (folder / "matrix").write_text("post\\pre,a,b\na,0,3\nb,5,0\n")
    assert "pass --dense" in run("info matrix", code=1).err
    printed = run("info matrix --dense").out
    assert "read as     matrix\ndirection   rows are targets and columns sources, as" in printed
    assert run("convert matrix - --to csv --rows source").out.endswith("a,b,3.0\nb,a,5.0\n")


def test_delays_come_along(run, folder):
    (folder / "nest").write_text("1 2 0.5 1.5\n1 2 2 0.3\n")
    assert json.loads(run("info nest --base 1 --json").out)["delay_ms"]["max"] == 1.5
    run("convert nest d.safetensors --base 1 --step-ms 0.1")
    facts = json.loads(run("info d.safetensors --json").out)
    assert (facts["class"], facts["synapses"]) == ("DelayedMatrix", 2)
    assert (facts["delay_steps"], facts["out_degree"]["max"]) == (
        {"min": 3, "mean": 9, "max": 15},
        2,
    )
    assert run("convert d.safetensors - --to csv --step-ms 0.1").out.endswith("0,1,0.5,1.5\n")
    assert "delays are dropped" in run("convert d.safetensors d.npz").err
    assert "--step-ms" in run("convert nest d.safetensors --base 1").err


def test_a_snapshot_of_a_recording_is_converted(run):
    matrix = sm.SparseMatrix.from_dense(np.float32([[0, 2]]))
    with sm.ConnectionMonitor(matrix, "r.dat") as monitor:
        monitor.observe(1000, matrix.with_data(3.0))
    assert run("convert r.dat - --snapshot 0 --dtype float16").out.endswith("1 2 2.0\n")
    printed = run("convert r.dat -")
    assert printed.out.endswith("1 2 3.0\n")
    assert "the last of 2 snapshots: choose with --snapshot" in printed.err


def test_the_contents_tell_the_format(run, folder):
    (folder / "w.dat").write_text(TEXT)
    assert json.loads(run("info w.dat --json").out)["format"] == "wmat"


def test_looking_at_files_needs_no_jax(folder):
    (folder / "l.csv").write_text("pre,post\na,b\n")
    matrix = sm.read_wmat("w.wmat", dtype="bfloat16")
    sm.save("c", matrix)
    sm.ConnectionMonitor(matrix, "recording").close()
    program = """
import sys
from spikemat._cli import main
assert not any(main(["info", name]) for name in ("w.wmat", "l.csv", "c", "recording"))
assert not {"jax", "ml_dtypes", "scipy", "tqdm"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.DEVNULL)


def test_merge(run):
    assert run("merge r.1.wmat r.0.wmat -o r.wmat").err == ""
    assert scipy.io.mmread("r.wmat", spmatrix=False).toarray().tolist() == [[5, 6]]
    assert "r.1.wmat" in run("merge r.0.wmat -o part.wmat --allow-missing").err


def test_standard_input_truncation_and_progress(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    assert run("convert - -").out == TEXT
    printed = run("convert cut.wmat o.wmat --allow-truncated --progress").err
    for part in ("reading: 100%", "writing: 100%", "warning: cut.wmat: the file is cut short"):
        assert part in printed
    assert sm.read_wmat("o.wmat").nnz == 3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info absent", "absent: No such file"),
        ("info cut.wmat", "--allow-truncated"),
        ("convert w.wmat o.txt", "use --to"),
        ("convert w.wmat o.csv --base 1", "--base does not apply to a wmat"),
        ("convert w.wmat o.csv --snapshot 1", "--snapshot is for a recording"),
        ("convert bad.csv w.wmat", "bad.csv, line 3: the weight 1,234 may mean 1.234 or 1234"),
        ("info bad.csv", "--decimal"),
        ("convert w.wmat absent/o.npz", "absent: No such folder"),
        ("convert w.wmat - --to npz", "only a wmat"),
        ("convert w.wmat o.npz --state 1", "state 1 is out of range"),
        ("convert dense.npz o.wmat", "dense.npz: "),
        ("convert wild.npz o.wmat", "wild.npz: "),
        ("convert cut.npz o.wmat", "cut.npz: "),
        ("merge r.0.wmat -o o.wmat", "--allow-missing"),
        ("merge r.0.wmat r.1.wmat -o r.0.wmat", "one of the inputs"),
        ("merge r.0.wmat w.wmat -o o.wmat", "cannot be merged"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(run, folder, line, cause):
    np.savez("dense.npz", np.eye(2))
    np.savez("wild.npz", format="csc", shape=(1, 1), data=[1.0], indices=[10**6], indptr=[0, 1])
    (folder / "cut.npz").write_bytes((folder / "wild.npz").read_bytes()[:-30])
    (folder / "bad.csv").write_text("pre;post;w\n0;1;5\n1;0;1,234\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    printed = run(line, code=1)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert printed.err.startswith("spikemat: error: ")
    assert cause in printed.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("line", ["", "unknown", "info", "merge r.0.wmat r.1.wmat"])
def test_a_wrong_command_line_exits_with_2(line):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())


def test_an_interruption_exits_with_130(run, monkeypatch):
    class Interrupted(io.BytesIO):
        def read(self, size):
            raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Interrupted()))
    run("info -", code=130)


@pytest.mark.slow
def test_a_closed_pipe_ends_the_process_quietly():
    sm.save("big", sm.DenseMatrix(np.ones((300, 300), np.float32)))
    command = [sys.executable, "-m", "spikemat", "convert", "big", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().decode() == BANNER
        process.stdout.close()
        assert b"BrokenPipe" not in process.stderr.read()
    assert process.returncode == 141


@pytest.mark.parametrize(("windows", "code"), [(True, 141), (False, 1)])
def test_windows_calls_a_closed_pipe_an_invalid_argument(monkeypatch, windows, code):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(console, "WINDOWS", windows)
    with open("out", "wb") as file:
        monkeypatch.setattr(sys, "stdout", Closed(file))
        assert main(["info", "w.wmat"]) == code


def test_wildcards_are_expanded_on_windows_alone(run, folder, monkeypatch):
    for k in range(2):
        (folder / f"r.{k}.wmat").rename(f"r[1].{k}.wmat")
    monkeypatch.setattr(console, "WINDOWS", False)
    assert "r[1].*.wmat" in run("merge r[1].*.wmat -o r.wmat", code=1).err
    monkeypatch.setattr(console, "WINDOWS", True)
    run("merge r[1].*.wmat -o r.wmat")
    assert scipy.io.mmread("r.wmat", spmatrix=False).toarray().tolist() == [[5, 6]]
    assert "none?.wmat" in run("info none?.wmat", code=1).err


def test_what_the_code_page_lacks_is_escaped(folder, monkeypatch):
    (folder / "w.wmat").write_text(TEXT.replace("E to I", "E → I"), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp932"))
    with pytest.raises(SystemExit):
        main(["demo", "--help"])
    out.reconfigure(encoding="cp1252")
    assert main(["info", "w.wmat"]) == 0
    assert rb"mm\xb2" in out.buffer.getvalue()
    assert rb"E \u2192 I" in out.buffer.getvalue()


def test_a_picture_is_written_like_any_other_file(run, folder):
    (folder / "link.png").symlink_to("real.png")
    run("plot w.wmat -o link.png")
    assert (folder / "link.png").is_symlink()
    assert (folder / "real.png").read_bytes().startswith(b"\x89PNG")
