"""Dense matrices with labels, as text, workbooks, arrays and tables."""

import io
import os
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.sparse

import spikemat as sm
from spikemat._formats import detect
from spikemat._formats.options import Options

pytestmark = pytest.mark.filterwarnings("error::spikemat.WmatWarning")

M, TURNED = [[0, 5], [3, 0]], [[0, 3], [5, 0]]
IDS, AB = [501, 502], ["a", "b"]


def read(given, **options):
    """The matrix and its labels. It skips JAX, which `test_the_public_function` does not."""
    given = given.replace(" / ", "\n").encode() if isinstance(given, str) else given
    file = io.BytesIO(given) if isinstance(given, bytes) else given
    how = {"may_widen": False, "column_access": False}
    edges = detect.read([file], Options(**options), np.dtype("f8"), **how)
    matrix = scipy.sparse.coo_array((edges.weights, (edges.row, edges.col)), edges.shape)
    return matrix.toarray().tolist(), None if edges.labels is None else edges.labels.tolist()


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def workbook(text):
    book = openpyxl.Workbook()
    for line in text.split(" / "):
        book.active.append([int(c) if c.isdecimal() else c or None for c in line.split(",")])
    return saved(book.save)


FORMS = {
    "a pivot table": ("id,501,502 / 501,0,5 / 502,3,0", M, IDS),
    "columns in another order": (",1,0 / 0,5,0 / 1,0,3", M, None),
    "columns with gaps": (",0,2 / 0,0,5 / 1,0,0 / 2,3,0", [[0, 0, 5], [0, 0, 0], [3, 0, 0]], None),
    "ids with gaps": (",0,7 / 0,0,5 / 1,3,0", [[0, 0, 5], [3, 0, 0], [0, 0, 0]], [0, 1, 7]),
    "ids saved as floats": ("id,502.0,501.0 / 501,5,0 / 502,0,3", M, IDS),
    "names above ids": ("name,501,502 / 501,,5 / 502,3,", M, IDS),
    "labels above alone": ("a,b / 0,5 / 3,0", M, AB),
    "labels above an empty diagonal": ("a,b / ,5 / 3,", M, AB),
    "labels beside alone": ("a,0,5 / b,3,0", M, AB),
    "labels at the right": ("b,a,name / 5,0,a / 0,3,b", M, AB),
    "accents in two codings": (",a,e\u0301 / a,0,5 / é,3,0", M, ["a", "é"]),
    "names and numbers": (
        "x,V1,46,9 / V1,0,5,0 / 46,3,0,0 / 9,0,0,1",
        [[0, 0, 3], [0, 1, 0], [5, 0, 0]],
        ["46", "9", "V1"],
    ),
    "labels that are columns' names": (",i,j / i,0,5 / j,3,0", M, ["i", "j"]),
    "a title": ("Table 2 / counts of 2024,by EM /  / ,a,b / a,0,5 / b,3,0", M, AB),
    "a title and no labels": ("Synapses from E to I / 0,5 / 3,0", M, None),
    "two levels": (",w,w / post,501,502 / pre,, / 501,0,5 / 502,3,0", M, IDS),
    "two levels on both sides": (
        "type,,E,I / id,,501,502 / type,id,, / E,501,0,5 / I,502,3,0",
        M,
        IDS,
    ),
    "groups of merged cells": (",,worm, / ,,a,b / worm,a,,5 / ,b,3,", M, AB),
    "labels on all sides": (",,x,, / ,,a,b, / x,a,,5,a / ,b,3,,b / ,,a,b, / ,,x,,", M, AB),
    "labels of two parts": (",,L4, / ,,e,i / L4,e,0,5 / ,i,3,0", M, ["e", "i"]),
    "a type beside the name": ("name,type,a,b / a,E,0,5 / b,I,3,0", M, AB),
    "pandas' index before the names": (",name,b,a / 0,a,5,0 / 1,b,0,3", M, AB),
    "gaps between groups": (",a,,b / a,0,,5 / ,,, / b,3,,0", M, AB),
    "words for no synapse": (",a,b / a,NA,5 / b,3,-", M, AB),
    "truth values": (",a,b / a,False,True / b,TRUE,FALSE", [[0, 1], [1, 0]], AB),
    "margins": ("pre,501,502,All / 501,0,5,5 / 502,3,0,3 / All,3,5,8", M, IDS),
    "Excel's pivot table": (
        "Sum of w,Column Labels,, / Row Labels,501,502,Grand Total / 501,,5,5 / 502,3,,3 / "
        "Grand Total,3,5,8",
        M,
        IDS,
    ),
    "a nucleus called SUM": (",LH,SUM / LH,0,5 / SUM,3,0", M, ["LH", "SUM"]),
    "names as R changes them": (",X501,X502 / 501,0,5 / 502,3,0", M, IDS),
    "a note at the right": (",a,b, / a,0,5,unsure / b,3,0,", M, AB),
    "a note below": (",a,b / a,0,5 / b,3,0 / ,, / Source: our own,,", M, AB),
    "a corner like a comment": ("#,b,a / a,5,0 / b,0,3", M, AB),
    "post\\pre": ("post\\pre,a,b / a,0,3 / b,5,0", M, AB),
    "to/from": ("to/from,501,502 / 501,0,3 / 502,5,0", M, IDS),
    "from/to": ("From \\ To,a,b / a,0,5 / b,3,0", M, AB),
    "an index of targets": ("bodyId_post,501,502 / 501,0,3 / 502,5,0", M, IDS),
    "post_pre": ("post_pre,a,b / a,0,3 / b,5,0", M, AB),
    "a corner in words": ("post (rows) pre (columns),a,b / a,0,3 / b,5,0", M, AB),
    "from and to in each label": (",from a,from b / to a,0,3 / to b,5,0", M, AB),
    "MATLAB's names": ("Row,Var1,Var2 / a,0,5 / b,3,0", M, AB),
    "numbers and names": (",,a,b / ,,1,2 / a,1,0,5 / b,2,3,0", M, AB),
    "arrows": ("pre → post ↓,a,b / a,0,3 / b,5,0", M, AB),
    "Pre above and Post beside": (",,,Pre, / ,,,x,y / ,,,a,b / Post,x,a,,3 / ,y,b,5,", M, AB),
    "Pre above ids": (",,Pre, / ,,501,502 / Post,501,,3 / ,502,5,", M, IDS),
    "Post above and Pre beside": (",,Post, / ,,a,b / Pre,a,,5 / ,b,3,", M, AB),
    "a title that gives the direction": ("Rows are targets / ,a,b / a,0,3 / b,5,0", M, AB),
    "from row to column": ("Weights from row to column / ,a,b / a,0,5 / b,3,0", M, AB),
    "from column to row": ("Weights from column to row / ,a,b / a,0,3 / b,5,0", M, AB),
    "a comment that does": ("# rows: postsynaptic / 0,3 / 5,0", M, None),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_is_found_among_its_labels(form):
    text, *expected = FORMS[form]
    for given in text, text.replace(",", "\t"), text.replace(",", ";"), workbook(text):
        assert list(read(given, dense=True)) == expected
        if expected[1] is not None:
            with pytest.raises(ValueError, match="`dense=True`"):
                read(given)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ('"a" "b" / "a" 0 5 / "b" 3 0', AB),
        (" a b / a  5 / b 3 ", AB),
        ("b\ta / a\t5\t0 / b\t0\t3", AB),
        ("     501  502 / 501    0    5 / 502    3    0", IDS),
        ("post  a  b / pre / a     0  5 / b     3  0", AB),
        ('"V1" "V2" / "1" 0 5 / "2" 3 0', None),
        ("for E / 0 5 / 3 0", None),
        ("From E to I / 0 5 / 3 0", None),
    ],
)
def test_printed_tables(text, labels):
    assert read(text, dense=True) == (M, labels)


def test_a_matrix_that_is_longer_than_its_first_rows():
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 9, (1000, 1000)) * (rng.random((1000, 1000)) < 0.002)
    names = [f"n{k}" for k in range(1000)]
    cells = np.where(weights, weights.astype(str), "").tolist()
    lines = [["", *names], *([name, *row] for name, row in zip(names, cells, strict=True))]
    matrix, labels = read("\n".join(map(",".join, lines)), dense=True)
    order = np.argsort(names)
    assert (matrix, labels) == (weights[np.ix_(order, order)].tolist(), sorted(names))


def test_an_array_of_texts():
    cells = [["", "b", "a"], ["a", "5", "0"], ["b", "0", "3"]]
    assert read(saved(np.save, cells), dense=True) == (M, AB)


def test_levels_are_joined_where_none_tells_the_neurons_apart():
    text = ",,L4,,L5 / ,,e,i,e / L4,e,1,2, / ,i,,,3 / L5,e,4,,"
    assert read(text, dense=True) == ([[1, 2, 0], [0, 0, 3], [4, 0, 0]], ["L4 e", "L4 i", "L5 e"])


AROUND = np.array([[0, 501, 502], [501, 0, 5], [502, 3, 0]])
WIDE = np.array([[0, 1, 5, 1.5, 0.1, 0.2], [1, 0, 3, 1.5, 0.3, 0.4]])
BINARY = np.random.default_rng(0).integers(0, 2, (30, 5))
DENSE, LIST = {"dense": True}, {"dense": False, "delay": False}
# A table, its keywords, the one that the message names, the keywords that settle it, the result.
DOUBTS = [
    ("0,1 / 0,5 / 3,0", DENSE, "header", {"header": True}, (M, None)),
    ("0,1,2 / 0,5,0 / 3,0,0", DENSE, "header", {"header": True}, ([[0, 5, 0], [3, 0, 0]], None)),
    ("0,1,2 / 0,1,5 / 1,0,3", {}, "header", {"header": True}, (M, None)),
    ("0,1,2 / 1,0,3", {}, "header", {"header": False}, ([[0, 2], [3, 0]], None)),
    ("0,1 / 1,0", {}, "header", {"header": True}, ([[0, 0], [1, 0]], None)),
    (",0,1,2 / 0,0,1,5 / 1,1,0,3", {}, "dense", {"dense": False}, (M, None)),
    ("501,502 / 0,5 / 3,0", DENSE, "header", {"header": True}, (M, IDS)),
    ("501,0,5 / 502,3,0", DENSE, "labels", {"labels": True}, (M, IDS)),
    ("19,0,5 / 18,3,0", DENSE, "labels", {"labels": False}, ([[19, 0, 5], [18, 3, 0]], None)),
    ("0,501,502 / 501,0,5 / 502,3,0", DENSE, "header", {"header": True}, (M, IDS)),
    (saved(np.save, AROUND), DENSE, "header", {"header": True}, (M, IDS)),
    (saved(np.save, AROUND), DENSE, "header", {"header": False}, (AROUND.tolist(), None)),
    (",501,502 / 0,0,5 / 1,3,0", DENSE, "labels", {"labels": False}, (M, None)),
    (
        ",5,1 / 3,,2 / 4,6,",
        DENSE,
        "header",
        {"header": False},
        ([[0, 5, 1], [3, 0, 2], [4, 6, 0]], None),
    ),
    (",,Pre, / ,,a,b / Pre,a,,5 / ,b,3,", DENSE, "rows", {"rows": "source"}, (M, AB)),
    (",w,w / post,a,b / a,0,5 / b,3,0", DENSE, "rows", {"rows": "source"}, (M, AB)),
    ("target_partner,a,b / a,0,3 / b,5,0", DENSE, "rows", {"rows": "target"}, (M, AB)),
    (saved(np.save, WIDE), {}, "dense", LIST, (M, None)),
    (saved(np.save, np.tile(WIDE // 1, (4, 1))), {}, "dense", LIST, ([[0, 20], [12, 0]], None)),
    (saved(scipy.io.savemat, {"c": np.pad(WIDE, [(0, 0), (0, 4)])}), {}, "dense", LIST, (M, None)),
    (saved(np.savetxt, BINARY, "%d"), {}, "dense", DENSE, (BINARY.tolist(), None)),
    (saved(np.savetxt, BINARY[:, :3]), {}, "dense", DENSE, (BINARY[:, :3].tolist(), None)),
]


@pytest.mark.parametrize("case", range(len(DOUBTS)))
def test_two_readings_name_the_keyword(case):
    given, options, keyword, answer, result = DOUBTS[case]
    with pytest.raises((ValueError, sm.WmatWarning), match=f"`{keyword}"):
        read(given, **options)
    assert read(given, **options | answer) == result


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b / a,x,5 / b,3,0", 'line 2: the weight "x" is not a number'),
        (",a,b,c / a,0,x,1 / b,1,x,0 / c,1,x,0", "text among the numbers, such as 'x'"),
        (",a,b / a,0,5 / ,3,0", "row 2 of the matrix has weights but no label"),
        (",a,b / a,0,5 / b,3", "line 3: there are 2 fields"),
        ("a,b,c / ,5,1 / ,, / 3,,1", "empty cells, is no square"),
        (",a,a / a,0,5 / b,3,0", "'a' is there twice"),
        (",a,b / a,nan,5 / b,3,0", "1 cells are NaN"),
        ("name,size,a,b / a,80,0,5 / b,20,3,0", "'size' may be no neurons"),
        (",a,b,Summe / a,0,5,5 / b,3,0,3 / Summe,3,5,8", "are the sums of the rest"),
        (",a,b,c,dd / a,1,,, / b,,1,, / c,,,1, / d,,,,1", "'d' and 'dd' may be one neuron"),
        ("id,,502 / 501,0,5 / 502,0.5,0", "the labels are dropped"),
        ("a,0 / b,3,0 / c,1,1", "line 1: there are 2 fields"),
        ("  a b c / a   5 1 / b 3   2 / c 1 2", "cells are missing"),
        ("source,target,weight / a,b,5 / b,a,3", "the header is that of a list"),
        (",Total,a,b / Total,8,3,5 / a,5,0,5 / b,3,3,0", "'Total' may be no neurons"),
        (",a,b,All / a,0,5,2.5 / b,3,0,1.5", "'All' is left out"),
        ("id,7.20576E+17 / 7.20576E+17,1", "has lost digits"),
    ],
)
def test_what_does_not_fit_is_told(text, message):
    with pytest.raises((ValueError, sm.WmatWarning), match=message):
        read(text, dense=True)


def test_rows_turns_any_matrix():
    sparse = saved(scipy.sparse.save_npz, scipy.sparse.csr_array([[0, 5, 1]]))
    for given in "0,5,1", saved(np.save, [[0, 5, 1]]), sparse:
        assert read(given, rows="target") == ([[0], [5], [1]], None)
    assert read("to/from,a,b / a,0,5 / b,3,0", rows="source") == (M, AB)
    for options in {"rows": "post"}, {"rows": "source", "dense": False}:
        with pytest.raises(ValueError, match="`rows` is"):
            read("0,5 / 3,0", **options)


def test_labels_order_a_matrix_or_name_it():
    assert read(",a,b / a,0,5 / b,3,0", dense=True, labels=["b", "a"]) == (TURNED, ["b", "a"])
    assert read("0,5 / 3,0", dense=True, labels=["b", "a"]) == (M, ["b", "a"])


def test_arrays_that_can_only_be_matrices_need_no_keyword():
    rng = np.random.default_rng(0)
    for array in np.eye(5), BINARY, rng.random((9, 6)), rng.poisson(3, (8, 8)), np.triu(WIDE, 3):
        assert read(saved(np.save, array)) == (array.tolist(), None)


def test_the_virtual_brain(tmp_path):
    files = {
        "weights": "0 3\n5 0\n",
        "tract_lengths": "0 9\n9 0\n",
        "centres": "b 1 2 3\na 4 5 6\n",
    }
    with zipfile.ZipFile(path := tmp_path / "c.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(f"c/{name}.txt", text)
            (tmp_path / f"{name}.txt").write_text(text)
    assert read(path) == read(tmp_path / "weights.txt") == (M, ["b", "a"])
    assert read(path, member="c/weights.txt", rows="source")[0] == TURNED


def test_the_public_function():
    W, labels = sm.read_edges(pd.DataFrame(TURNED, IDS, IDS), rows="target")
    assert (W.to_scipy().toarray().tolist(), labels.tolist()) == (M, IDS)


def random_frame(rng, may_turn):
    """A labelled matrix as a table, and its synapses."""
    pool = rng.choice(
        [
            list(range(9)),
            list(range(501, 600)),
            [720575940600000000 + 7 * k for k in range(9)],
            ["AVAL", "AVB", "i", "j", "RIM", "DA1", "L2/3 e", "NA", "x"],
            ["V1", "V2", "46", "10", "8B", "9", "TEO", "F1", "7A"],
        ]
    )
    pre = rng.sample(pool, rng.randint(2, 7))
    post = rng.choice([pre, rng.sample(pre, len(pre)), rng.sample(pool, rng.randint(2, 7))])
    draw = rng.choice([lambda: rng.randint(1, 9), lambda: rng.randint(-99, 99) / 8 or 1.0])
    absent, share = rng.choice([0, np.nan]), rng.choice([0.3, 0.7, 1])
    values = [[draw() if rng.random() < share else absent for _ in post] for _ in pre]
    values[0][-1] = draw()
    frame = pd.DataFrame(values, pre, post)
    synapses = {(str(i), str(j)): w for (i, j), w in frame.stack().dropna().items() if w}
    names = rng.choice([(None, None), ("pre", "post"), ("id", None), ("foo", "bar")])
    frame = frame.rename_axis(index=names[0], columns=names[1])
    if names[0] == "pre" and may_turn and rng.random() < 0.5:
        frame = frame.T
    for axis in (0, 1):
        if rng.random() < 0.25:
            frame = pd.concat(
                {rng.choice(["group", "brain"]): frame},
                axis=axis,
                names=[rng.choice([None, "kind"])],
            )
    return frame, synapses


WRITERS = {
    "csv": lambda frame: frame.to_csv().encode(),
    "tsv": lambda frame: frame.to_csv(sep="\t", na_rep="NA").encode(),
    "semicolons": lambda frame: frame.to_csv(sep=";", decimal=",", float_format="%.4f").encode(),
    "spaces": lambda frame: frame.to_csv(sep=" ").encode(),
    "no corner": lambda frame: frame.to_csv(index_label=False).encode(),
    "index as a column": lambda frame: frame.reset_index().to_csv(index=False).encode(),
    "both indexes": lambda frame: frame.reset_index().to_csv().encode(),
    "workbook": lambda frame: saved(frame.to_excel),
    "parquet": lambda frame: frame.to_parquet(),
    "feather": lambda frame: saved(frame.to_feather),
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.from_pandas(frame.rename(columns=str).reset_index()),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_pandas_writes_reads_back_or_is_refused(writer):
    rounds = int(os.environ.get("SPIKEMAT_FUZZ_ROUNDS", 1000)) // 25
    rng, read_back = random.Random(writer), 0
    for _ in range(rounds):
        frame, synapses = random_frame(rng, may_turn=writer != "no corner")
        if writer == "polars":  # which has one name for a column
            frame = frame.droplevel(list(range(frame.columns.nlevels - 1)), axis=1)
        given = WRITERS[writer](frame)
        with pytest.raises((ValueError, sm.WmatWarning)):
            read(given)
        try:
            matrix, labels = read(given, dense=True)
        except (ValueError, sm.WmatWarning):
            continue
        first = min([*frame.index.get_level_values(-1), 1]) if labels is None else 0
        names = list(map(str, labels or range(first, 20)))
        found = {(names[i], names[j]): w for (i, j), w in np.ndenumerate(matrix) if w}
        assert found == synapses, frame
        read_back += 1
    assert read_back > rounds / 2


def test_any_matrix_is_refused_or_gives_valid_synapses(mutations, survives):
    seeds = [form[0].replace(" / ", "\n") for form in FORMS.values()]
    options = [DENSE, DENSE, {}, {"header": True, **DENSE}, {"labels": True, "rows": "target"}]
    for k, text in enumerate(mutations(seeds)):
        survives(text.encode(), **options[k % len(options)])
