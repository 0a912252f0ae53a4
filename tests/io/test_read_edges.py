"""Connection lists as text."""

import csv
import gzip
import io
import re

import jax
import numpy as np
import pytest
import scipy.sparse

import spikemat as sm

pytestmark = pytest.mark.filterwarnings("error::spikemat.WmatWarning")

DENSE = [[0, 0.5, 0], [0, 0, -2], [4.25, 0, 0]]
ROWS = "0,1,0.5\n2,0,1.25\n1,2,-2\n2,0,3\n"
CLEAN = "source,target,weight\n" + ROWS


def read(contents, **options):
    file = io.BytesIO(contents.encode() if isinstance(contents, str) else contents)
    matrix, labels = sm.read_edges(file, **options)
    return np.asarray(matrix.to_scipy().toarray()).tolist(), labels if labels is None else list(
        labels
    )


def savetxt(**options):
    np.savetxt(file := io.StringIO(), np.loadtxt(ROWS.split(), delimiter=","), **options)
    return file.getvalue()


def reordered(order):
    rows = (line.split(",") for line in ROWS.split())
    return "".join(order.format(*row, k=k) + "\n" for k, row in enumerate(rows))


SPELLINGS = {
    "clean": CLEAN,
    "no header": ROWS,
    "crlf and no last one": CLEAN.replace("\n", "\r\n")[:-2],
    "cr": CLEAN.replace("\n", "\r"),
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "aligned with tabs": CLEAN.replace(",0", "\t\t0").replace(",", "\t"),
    "padded": CLEAN.replace(",", " ,  "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": ROWS.replace(",", " ").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("1.25", '"1,25"'),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "empty rows and columns": ",,,\n\n" + CLEAN.replace("\n", ",,\n,,,,\n \n"),
    "a margin": "".join(f",{line}\n" for line in CLEAN.split()),
    "a title": "Synapses from E to I\nsaved,2024,by me\n\n" + CLEAN,
    "a title and no header": "Synapses from E to I\n" + ROWS,
    "a declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": "# pre, post\n% b\n" + CLEAN.replace("\n", "\n# 1,1,1\n#note\n"),
    "comments at line ends": ROWS.replace(",", " ").replace("\n", " # note\n"),
    "joined files": CLEAN.replace("1,2,", "\ufeffsource,target,weight\n1,2,"),
    "other names": "Weight (nS),TO,From\n" + reordered("{2},{1},{0}"),
    "notes": "pre_id,note,post id,syn_count\n" + reordered('{},"a,""b""\nc",{},{}'),
    "pandas' index": ",pre,post,w\n" + reordered("{k},{},{},{}"),
    "R's row names": '"pre" "post" "w"\n' + reordered('"{k}" {} {} {}'),
    "savetxt": savetxt(),
    "savetxt with commas": savetxt(delimiter=",", header="i j w"),
    "a header in a comment": "# post pre w\n" + reordered("{1} {0} {2}"),
    "pynn": "# columns = ['weight', 'j', 'i']\n" + reordered("{2}\t{1}.0e+00\t{0}.0"),
    "pynn's save('weight')": f"# columns = {list('ijweight')}\n" + savetxt(delimiter="\t"),
    "NEST's threads": "source,target,weight,target_thread\n" + reordered("{},{},{},0"),
    "positions": "pre_root_id,post_root_id,weight,pre_pos_x\n" + reordered("{},{},{},9"),
    "a current": "FROM,TO,weight,I\n" + reordered("{},{},{},9"),
    "neuPrint": "bodyId_pre,bodyId_post,weight,pre_type,post_type\n" + reordered("{},{},{},a,b"),
    "a source of data": "source,preId,postId,synapse_weight\n" + reordered("em,{},{},{}"),
    "a weight and a count": "src,dst,count,weight\n" + reordered("{},{},9,{}"),
    "R's row names with no quotes": "pre post w\n1 0 1 0.5\n2 2 0 4.25\n3 1 2 -2\n",
    "a note beside a row": CLEAN.replace("1.25", "1.25,,see 2"),
    "pynn without i and j": "# columns = ('weight',)\n" + savetxt(delimiter="\t"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_people_save_them_give_the_clean_result(spelling):
    assert read(SPELLINGS[spelling]) == (DENSE, None)


@pytest.mark.parametrize(
    "labels",
    [
        ["AVAL", "AVB R", "Zü"],
        [720575940600000001, 720575940600000002, 720575940600000003],
        [9, 10, 10**9],
        [1, 2**63, 2**64 - 1],
        [-(2**62), 0, 5],
        ["0012345678901", "012345678901", "12345678901"],
    ],
)
@pytest.mark.parametrize("header", ["", "pre,post,w\n"])
def test_labels_are_sorted_over_both_columns(labels, header):
    rows = (line.split(",") for line in ROWS.split())
    text = "".join(f"{labels[int(i)]} , {labels[int(j)]},{w}\n" for i, j, w in rows)
    assert read(header + text) == (DENSE, labels)


def test_many_blocks_agree_with_scipy(write):
    rng = np.random.default_rng(0)
    ids = np.sort(720575940600000000 + rng.choice(10**8, 500, replace=False))
    i, j, w = rng.integers(0, 500, (3, 60_000))
    rows = (f"{a},{b},x,{c}\n" for a, b, c in zip(ids[i], ids[j], w, strict=True))
    matrix, labels = sm.read_edges(write("pre_id,post_id,area,syn_count\n" + "".join(rows)))
    np.testing.assert_array_equal(labels, ids, strict=True)
    assert (matrix.to_scipy() != scipy.sparse.coo_array((w, (i, j)))).nnz == 0


# A file, the error or the warning that it gives, the keywords that settle it, and the result.
SWAPPED = [[0, 0], [5, 0]], None
PAIR = [[0, 5], [0, 0]]
DOUBTS = [
    (
        "a,b,w\n1,0,5\n",
        "no column is the source: .*`source` among 'a', 'b', 'w'",
        {"source": "A", "target": 1},
        SWAPPED,
    ),
    (
        "pre_id,pre_cell,post,w\n1,x,0,5\n",
        "'pre_id', 'pre_cell' may each be the source",
        {"source": "pre_id"},
        SWAPPED,
    ),
    (
        "id1,id2,pre_type,post_type,w\n1,0,a,b,5\n",
        "'pre_type', 'post_type' are taken for the neurons",
        {"source": "id1", "target": "id2"},
        SWAPPED,
    ),
    ("1,0,gap\n", "'gap' is not a number.*`weight`", {"weight": False}, ([[0, 0], [1, 0]], None)),
    ("1,0,2,unsure\n1,0,3\n", "there are 3 fields", {"source": 0, "target": 1}, SWAPPED),
    ("i,j,w,count\n1,0,2,5\n", "may each be the weight", {"weight": "count"}, SWAPPED),
    ("i,j,size\n1,0,5\n", "each line counts 1: .*`weight` among 'size'", {"weight": 2}, SWAPPED),
    (
        "a,b\nb,a\n",
        "a header or a synapse: .*`header=False`",
        {"header": False},
        ([[0, 1], [1, 0]], ["a", "b"]),
    ),
    (
        "0,1,2\n1.0,0.0,5.0\n",
        "a header or a synapse",
        {"header": True, "source": 0, "target": 1, "weight": 2},
        SWAPPED,
    ),
    (
        "2.0e+00 1.0e+00 5 1.5 0.1 0.2\n",
        "none is 0.*`base=1`",
        {"base": 1, "delay": False},
        SWAPPED,
    ),
    ("1 0 5 1.5\n", "delays are dropped.*`step_ms`", {"delay": False}, SWAPPED),
    (
        "123456789,987654321,5\n",
        "none is 0.*`labels=True`",
        {"labels": True},
        (PAIR, [123456789, 987654321]),
    ),
    ("-1,0,5\n", "index -1 is below.*`labels=True`", {"labels": True}, (PAIR, [-1, 0])),
    ("1.5,2,5\n", "line 1: the neuron '1.5' is no index", {"labels": True}, (PAIR, ["1.5", "2"])),
    (
        "i,j,w\n0,NA,5\n",
        "line 2: the neuron 'NA' stands for a missing",
        {"labels": True},
        (PAIR, ["0", "NA"]),
    ),
    ("0,x,5\n", "'x' makes labels of all the numbers", {"labels": True}, (PAIR, ["0", "x"])),
    (
        "0;0;1,250\n",
        "line 1: the weight 1,250 may mean 1.250 or 1250.*`decimal`",
        {"decimal": ","},
        ([[1.25]], None),
    ),
    ('0,0,"1,250"\n', "may mean", {"decimal": "."}, ([[1250]], None)),
    (
        "0;0;0,5\n0;0;1.250\n",
        "line 2: the weight 1.250 may mean",
        {"decimal": ","},
        ([[1250.5]], None),
    ),
    (
        "pre,post,w\nж,я,5\n".encode("cp1251"),
        "line 2: .* not UTF-8.*`encoding`",
        {"encoding": "cp1251"},
        (PAIR, ["ж", "я"]),
    ),
    ("0;0;1.250\n0;0;7\n", "the weight 1.250 may mean", {"decimal": ","}, ([[1257]], None)),
    ("a b,a\xa0b,5\n", "may be one neuron", {"labels": True}, (PAIR, ["a b", "a\xa0b"])),
    ("1:0:5\n", "one column", {"separator": ":"}, SWAPPED),
    ("0,.5,0\n0,0,-2\n4.25,0,0\n", "may be a dense matrix", {"dense": True}, (DENSE, None)),
    (
        ",c,b,a\nc,,,4.25\nb,-2,,\na,,0.5,\n",
        "may be a dense",
        {"dense": True},
        (DENSE, ["a", "b", "c"]),
    ),
    (",0,1\n0,0,0\n1,5,0\n", "may be a dense matrix", {"dense": True}, SWAPPED),
    (
        "2 2 1\n2 1 5\n",
        "the banner is missing",
        {"header": False, "base": 1},
        ([[0, 0], [5, 1]], None),
    ),
]


@pytest.mark.parametrize(
    ("contents", "message", "options", "result"), DOUBTS, ids=[d[1] for d in DOUBTS]
)
def test_what_is_ambiguous_names_the_keyword_that_settles_it(contents, message, options, result):
    with pytest.raises((ValueError, sm.WmatWarning), match=f"^<BytesIO>.*{message}"):
        read(contents)
    assert read(contents, **options) == result


FAULTS = [
    ("", {}, ": the file is empty"),
    (b"\1\0\0\2" * 9, {}, ": the file is not text"),
    (CLEAN + "1,2\n", {}, 'line 6: there are 2 fields in "1,2", expected 3'),
    (CLEAN + "1,2,0,5\n", {}, "line 6: there are 4 fields"),
    ("i,j,w\n1,2,0,5\n", {}, "line 2: there are 4 fields"),
    ("0,1\n" + ROWS, {}, "line 2: there are 3 fields"),
    (CLEAN + "1,,2\n", {}, "line 6: the target is missing"),
    (CLEAN + "1,2,\n", {}, "line 6: the weight is missing"),
    (CLEAN + "1,2,5 nS\n", {}, 'line 6: the weight "5 nS" is not a number'),
    (CLEAN + "1,2,1e39\n", {}, "line 6: .* too large for float32"),
    (CLEAN + "1,2,3e38\n" * 2, {}, ": duplicate entries add up to more than float32"),
    (CLEAN + '1,"2,3\n1,2,3\n', {}, "line 6: a quotation mark is not closed"),
    (CLEAN + '"1,2,3\n1",2,3\n', {}, "line 6: .* has a line break"),
    (CLEAN + "#1,2,3\n", {}, "line 6: .* may be a comment or a synapse"),
    ("#1,2,3\n" + ROWS, {}, "line 1: .* may be a comment or a synapse"),
    (CLEAN + "7.20576E+17,2,3\n", {}, "line 6: .* has lost digits"),
    (CLEAN + "7.205759406000000000e+17,2,3\n", {}, "line 6: .* has lost digits"),
    (CLEAN + "1" * 2**21, {}, "line 6: the line is longer than the limit"),
    (gzip.compress(CLEAN.encode())[:-4], {}, "cut short"),
    ("graph [\n node [ id 0 ]\n]\n", {}, "GML.*read_gml.*from_scipy"),
    ('<?xml version="1.0"?>\n<graphml xmlns="">\n', {}, "GraphML.*from_scipy"),
    ('*Vertices 2\n1 "a"\n2 "b"\n*Arcs\n1 2 5\n', {}, "Pajek.*from_scipy"),
    ('{"links": [{"source": 0, "target": 1}]}', {}, "JSON.*from_scipy"),
    ("0;0;1 25,5\n", {}, "is not a number"),
    (CLEAN, {"where": {"kind": "a"}}, "`where` has 'kind', expected one of the columns"),
    (CLEAN, {"where": {"target": 9}}, "asks for 9 in the column 'target'.* holds '1', '0', '2'"),
    (CLEAN, {"decimal": ","}, "line 2: .* no number with the decimal mark ','"),
    (CLEAN, {"base": 1}, ": the index 0 is below the first, 1"),
    (CLEAN, {"shape": (3, 2)}, r": the target 2 is beyond the shape \(3, 2\)"),
    (CLEAN, {"shape": (3, 10**10)}, "beyond the limit"),
    (CLEAN, {"labels": [0, 1]}, ": the neuron 2 is not in `labels`"),
    (CLEAN, {"weight": "w"}, ": `weight` is 'w', expected one of the columns: 'source', "),
    (CLEAN, {"source": 0, "target": 0}, "chosen twice"),
    (CLEAN, {"sheet": "a"}, ": `sheet` does not apply to text"),
    ("a,b,1\n", {"shape": (5, 5)}, "are for indices"),
]


@pytest.mark.parametrize(("contents", "options", "message"), FAULTS, ids=[f[2] for f in FAULTS])
def test_errors_give_the_file_the_line_and_the_cause(write, contents, options, message):
    with pytest.raises(ValueError, match=rf"^[^ ]*w\.csv(?!.*w\.csv).*{message}"):
        sm.read_edges(write(contents, "w.csv"), **options)


def test_a_number_with_several_marks_shows_what_they_are():
    for weight in ("1,234,567", "1.234.567", "1,234,567.0", "1.234.567,0", "1'234'567"):
        assert read(f"0;0;{weight}\n")[0] == [[1234567]]
    for space in " \xa0\u202f":
        assert read(f"0;0;1{space}250,25\n")[0] == [[1250.25]]
    with pytest.raises(ValueError, match="is no number with the decimal mark"):
        read("0;0;1.2.3\n")


def test_delays_become_steps():
    def synapses(text, **options):
        matrix, _ = sm.read_edges(io.StringIO(text), **options)
        arrays = matrix.rows, matrix.indices, matrix.delays, matrix.data
        return sorted(zip(*(array.tolist() for array in arrays), strict=True))

    expected = [(0, 1, 3, 3), (0, 1, 15, 4), (1, 0, 0, 8)]
    assert synapses("1 2 1 0.3\n1 2 4 1.5\n2 1 8 0\n1 2 2 0.3\n", base=1, step_ms=0.1) == expected
    assert synapses("delay_steps,i,j,w\n3,0,1,3\n15,0,1,4\n0,1,0,8\n") == expected
    for name, delay in {"delay_s": 0.0015, "Delay (s)": 0.0015, "delay [µs]": 1500}.items():
        assert synapses(f"i,j,w,{name}\n0,1,4,{delay}\n", step_ms=0.1) == [(0, 1, 15, 4)]
    assert synapses("i,j,lag_s\n0,1,0.5\n", delay="lag_s", step_ms=100) == [(0, 1, 5, 1)]
    for text in CLEAN, "%%MatrixMarket matrix coordinate real general\n1 1 0\n":
        with pytest.warns(sm.WmatWarning, match="`step_ms` is given, but no delays"):
            read(text, step_ms=0.1)
    with pytest.warns(sm.WmatWarning, match="2 delays, such as 0.15 ms, are rounded"):
        assert [s[2] for s in synapses("0 0 1 0.15\n0 1 1 0.24\n", step_ms=0.1)] == [2, 2]
    for delay in ("-0.1", "nan", "6553.6"):
        with pytest.raises(ValueError, match=f"the delay {delay} is not from 0 to 6553.5 ms"):
            synapses(f"0 0 1 {delay}\n", step_ms=0.1)
    with pytest.raises(ValueError, match=r"1\.5 steps is not a whole number"):
        synapses("i,j,delay_steps\n0,0,1.5\n")


def test_where_keeps_lines_before_they_are_read():
    text = 'pre,post,w,Type,layer\na,b,5,"chem",4.0\nb,a,3,chem,2\nb,c,n/a,gap,4\na,a,1,,4\n'
    assert read(text, where={"type": ["chem"]}) == ([[0, 5], [3, 0]], ["a", "b"])
    assert read(text, where={"Type": ["chem", ""], 4: 4}) == ([[1, 5], [0, 0]], ["a", "b"])
    with pytest.warns(sm.WmatWarning, match="asks for 'Gap' in the column 'Type'"):
        assert read(text, where={"Type": ["chem", "Gap"]})[0] == [[0, 5], [3, 0]]
    for where in ["Type"], {"Type": []}, {1.5: "a"}:
        with pytest.raises(TypeError, match="where"):
            read(text, where=where)


def test_keywords():
    assert read("0,1\n") == ([[0, 1], [0, 0]], None)
    assert read("0,1,x\n", weight=False, shape=(1, 3)) == ([[0, 1, 0]], None)
    assert read("pre,post\n") == ([], None)
    assert read("b,a,5\n", labels=["c", "b", "a"])[0] == [[0, 0, 0], [0, 0, 5], [0, 0, 0]]
    matrix, _ = sm.read_edges(io.StringIO(CLEAN), dtype="bfloat16", column_access=False)
    assert (matrix.dtype.name, matrix.column_access) == ("bfloat16", False)
    with jax.enable_x64(True):
        assert read("0,0,0.1\n")[0] == [[0.1]]
    for name, value in {"step_ms": 0, "base": -1, "source": 1.5, "encoding": "hex"}.items():
        with pytest.raises((TypeError, ValueError), match=name):
            read(CLEAN, **{name: value})


def test_a_warning_points_at_the_caller():
    with pytest.warns(sm.WmatWarning) as told:
        read("1,2,3\n")
    assert told[0].filename == __file__


def test_the_worms_connectome(outside_data):
    path = outside_data / "edge-lists/herm_full_edgelist.csv"
    matrix, labels = sm.read_edges(path)
    _, *rows = ([text.strip() for text in row] for row in csv.reader(path.read_text().splitlines()))
    names = sorted({name for row in rows for name in row[:2]})
    expected = np.zeros((len(names), len(names)))
    for pre, post, weight, _ in rows:
        expected[names.index(pre), names.index(post)] += float(weight)
    assert (labels.tolist(), matrix.nnz) == (names, 6625)
    np.testing.assert_array_equal(matrix.to_dense(), expected)


def test_any_text_is_refused_or_gives_valid_synapses(mutations, survives):
    seeds = [*SPELLINGS.values(), *(doubt[0] for doubt in DOUBTS)]
    options = [{}, {}, {"dense": True}, {"header": False}, {"header": True}, {"labels": True}]
    options += [{"source": 1}, {"decimal": ","}, {"separator": " "}, {"where": {2: 5}}]
    for k, text in enumerate(mutations([seed for seed in seeds if isinstance(seed, str)])):
        survives(text.encode(), **options[k % len(options)])
