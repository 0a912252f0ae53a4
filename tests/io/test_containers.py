"""Binary formats, compression and archives, as other libraries write them."""

import bz2
import gzip
import io
import lzma
import shutil
import sys
import tarfile
import zipfile

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import xlwt

import spikemat as sm
from spikemat._formats import unpack

pytestmark = pytest.mark.filterwarnings("error::spikemat.WmatWarning")

DENSE = np.array([[0, 0.5, 0], [0, 0, -2], [4.25, 0, 0]])
LIST = {"i": np.array([0, 2, 1, 2]), "j": np.array([1, 0, 2, 0]), "w": np.array([0.5, 1.25, -2, 3])}
TABLE = np.column_stack(list(LIST.values()))
CSV = b"pre,post,w\n0,1,0.5\n1,2,-2\n2,0,4.25\n"
MTX = b"%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 0.5\n2 3 -2\n3 1 4.25\n"
IDS = 720575940600000001 + np.arange(3)


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        for name, contents in members.items():
            (info := tarfile.TarInfo(name)).size = len(contents)
            archive.addfile(info, io.BytesIO(contents))
    return file.getvalue()


def parquet(columns, **options):
    return saved(lambda file: pq.write_table(pa.table(columns), file, **options))


def feather(columns, new=pa.ipc.new_file, compression="zstd"):
    table, how = pa.table(columns), pa.ipc.IpcWriteOptions(compression=compression)
    with new(file := io.BytesIO(), table.schema, options=how) as writer:
        writer.write_table(table)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def old_workbook():
    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for cell, value in np.ndenumerate(TABLE):
        sheet.write(*cell, value)
    return saved(book.save)


def open_document(repeats=1, first=None):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    row = f'<table:table-row table:number-rows-repeated="{repeats}">{cell * 3}</table:table-row>'
    blank = '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
    blank += 'table:number-columns-repeated="1024"/></table:table-row>'
    rows = "".join(row.format(*values) for values in TABLE) + blank
    rows = rows.replace(cell.format(0.5), first or cell.format(0.5))
    sheet = f'<office:body><table:table table:name="a">{rows}</table:table></office:body>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": sheet})


def hdf5(datasets):
    with h5py.File(file := io.BytesIO(), "w") as root:
        root.update(datasets)
    return file.getvalue()


def sonata(name="e", **changes):
    datasets = {
        "source_node_id": LIST["i"].astype(np.uint64),
        "target_node_id": LIST["j"].astype(np.uint64),
        "edge_type_id": [7, 7, 8, 7],
        "edge_group_id": [0, 0, 1, 0],
        "edge_group_index": [2, 1, 0, 0],
        "0/syn_weight": [1, 1.25, 0.5],
        "0/nsyns": [3, 1, 1],
    }
    return {f"edges/{name}/{key}": value for key, value in (datasets | changes).items()}


TYPES = b'edge_type_id syn_weight query\n7 NULL *\n8 -2 "a b"\n'
PACKINGS = {
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda contents: pa.compress(contents, "zstd", asbytes=True),
    "gzip twice": lambda contents: gzip.compress(gzip.compress(contents)),
    "zip": lambda contents: zipped({"a/w": contents, "__MACOSX/a/._w": b"", "README.txt": b""}),
    "tar.gz": lambda contents: tarred({"./w": contents}),
    "gzip in a zip": lambda contents: zipped({"w.gz": gzip.compress(contents)}),
}
FILES = {
    "npy list": lambda: saved(np.save, TABLE),
    "npy big-endian": lambda: saved(np.save, TABLE.astype(">f4")),
    "npy records": lambda: saved(np.save, np.rec.fromarrays(LIST.values(), names="pre,post,w")),
    "npy dense": lambda: saved(np.save, np.asfortranarray(DENSE)),
    "npz columns": lambda: saved(np.savez_compressed, **LIST, N=3),
    "npz dense": lambda: saved(np.savez, DENSE, rates=np.ones(3)),
    "npz sparse": lambda: saved(scipy.sparse.save_npz, scipy.sparse.csc_array(DENSE)),
    "mat sparse": lambda: saved(scipy.io.savemat, {"W": scipy.sparse.csc_array(DENSE), "n": 3}),
    "mat dense": lambda: saved(scipy.io.savemat, {"W": DENSE, "s": "text"}, do_compression=True),
    "mat columns": lambda: saved(scipy.io.savemat, LIST),
    "parquet": lambda: parquet(LIST, row_group_size=3),
    "xlsx": lambda: workbook(
        notes=[["see there"]],
        edges=[["Title"], [], *([None, *row] for row in [["Pre", "Post", "W"], *TABLE.tolist()])],
    ),
    "feather": lambda: feather(LIST),
    "feather of Polars": lambda: saved(pl.DataFrame(LIST).write_ipc, compression="lz4"),
    "Arrow's stream": lambda: feather(LIST, pa.ipc.new_stream, None),
    "hdf5 dense": lambda: hdf5({"net/weights": DENSE, "net/rates": np.ones(3)}),
    "hdf5 columns": lambda: hdf5({f"edges/{name}": column for name, column in LIST.items()}),
    "hdf5 records": lambda: hdf5({"c": np.rec.fromarrays(LIST.values(), names="pre,post,w")}),
    "ods": open_document,
    "sonata": lambda: zipped({"a_edges.h5": hdf5(sonata()), "a_edge_types.csv": TYPES}),
}


def dense(file, **options):
    matrix, labels = sm.read_edges(file, **options)
    assert labels is None
    return matrix.to_scipy().toarray().tolist()


@pytest.mark.parametrize("packing", PACKINGS)
def test_compression_and_archives(write, tmp_path, packing):
    path = write(PACKINGS[packing](MTX), "w")
    assert sm.read_wmat(path).to_scipy().toarray().tolist() == DENSE.tolist()
    for contents in (CSV, parquet(LIST)):
        assert dense(io.BytesIO(PACKINGS[packing](contents))) == DENSE.tolist()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1/2"])
def test_an_error_or_a_formula_without_its_value_is_no_empty_cell(cell):
    def matrix(cell):
        return io.BytesIO(workbook(w=[["pre", "a", "b"], ["a", 0, 5], ["b", cell, 0], ["c", 1, 2]]))

    with pytest.raises(ValueError, match=cell):
        sm.read_edges(matrix(cell), dense=True)
    assert sm.read_edges(matrix("#N/A"), dense=True)[0].nnz == 3


def test_an_error_in_an_open_document_is_no_empty_cell():
    kind = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    error = f"<table:table-cell {kind}><text:p>#REF!</text:p></table:table-cell>"
    with pytest.raises(ValueError, match="#REF!"):
        sm.read_edges(io.BytesIO(open_document(first=error)), dense=True, header=False)


@pytest.mark.parametrize("kind", FILES)
def test_formats_are_told_by_their_contents(write, kind):
    contents = FILES[kind]()
    assert dense(write(contents, "w.csv")) == DENSE.tolist()
    assert dense(io.BytesIO(lzma.compress(contents))) == DENSE.tolist()
    with pytest.raises(ValueError, match=r"w\.csv: "):
        sm.read_edges(write(contents[:-40], "w.csv"))


def test_any_table_of_edge_types_is_refused_or_read(mutations, survives):
    edges = hdf5(sonata())
    for text in mutations([TYPES.decode()], share=0.02):
        survives(zipped({"edges.h5": edges, "edge_types.csv": text}))


def test_an_old_excel_file():
    assert dense(io.BytesIO(old_workbook())) == DENSE.tolist()


def test_any_mat_file_is_refused_or_read(survives):
    contents = FILES["mat sparse"]()
    # The shape is left alone: a large one is no fault.
    for at in [*range(128, 160), *range(168, len(contents))]:
        for byte in (b"\0", b"\xff"):
            survives(contents[:at] + byte + contents[at + 1 :])


def test_matlab_7_3(tmp_path):
    hdf5storage.savemat(path := str(tmp_path / "w.mat"), {"W": DENSE, "about": "text"})
    assert dense(path) == DENSE.tolist()
    with h5py.File(path, "a") as root:
        wide = scipy.sparse.csc_array(DENSE[:2])
        group = root.create_group("S")
        group.update(data=wide.data, ir=wide.indices.astype("u8"), jc=wide.indptr.astype("u8"))
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
    assert dense(path, variable="S") == DENSE[:2].tolist()


@pytest.mark.parametrize("labels", [IDS, IDS.astype(np.uint64) * 20, np.array(["a", "b c", "é"])])
def test_labels(labels):
    columns = {"pre_id": labels[LIST["i"]], "post_id": labels[LIST["j"]], "count": LIST["w"]}
    rows = [list(columns), *zip(*(map(str, each) for each in columns.values()), strict=True)]
    # No row uses the first entry of the dictionary.
    coded = pa.DictionaryArray.from_arrays(LIST["i"] + 1, ["unused", *map(str, labels)])
    table = parquet(
        columns | {"pre_id": coded} if labels.dtype.kind == "U" else columns, row_group_size=3
    )
    stored = {
        name: column.tolist() if column.dtype.kind == "U" else column
        for name, column in columns.items()
    }
    files = table, saved(np.savez, **columns), workbook(a=rows), feather(columns), hdf5(stored)
    frame = pd.DataFrame(columns)
    tables = [pa.table(columns), pa.record_batch(columns), pl.DataFrame(columns), frame]
    tables += [frame.set_index(["pre_id", "post_id"]), frame.astype({"pre_id": "category"})]
    if labels.dtype.kind == "U":
        tables.append(pl.DataFrame(columns).cast({"pre_id": pl.Categorical}))
    for given in (*map(io.BytesIO, files), *tables):
        matrix, found = sm.read_edges(given)
        assert (matrix.to_dense().tolist(), found.tolist()) == (DENSE.tolist(), labels.tolist())


def test_delays_may_be_durations():
    frame = pd.DataFrame({"pre": [0], "post": [1], "delay": pd.to_timedelta([1500], "us")})
    assert sm.read_edges(frame, step_ms=0.1)[0].delays.tolist() == [15]


def test_where_holds_for_every_list():
    columns = {name: np.append(column, 7) for name, column in LIST.items()}
    columns |= {"kind": np.array([*"aabb", "gap"]), "p": np.float32([0.1] * 4 + [1])}
    files = parquet(columns), feather(columns), saved(np.savez, **columns)
    for where in {"kind": ["a", "b"]}, {"p": 0.1}, {"i": range(3), "j": ["0", "1", "2"]}:
        for given in (*map(io.BytesIO, files), pl.DataFrame(columns), pd.DataFrame(columns)):
            assert dense(given, where=where) == DENSE.tolist()
    assert dense(pd.DataFrame(TABLE), where={0: [0, 1]})[2] == [0, 0, 0]
    assert dense(io.BytesIO(saved(np.save, TABLE)), where={0: [0, 1]})[2] == [0, 0, 0]


CHOICES = [
    (lambda: hdf5({"a/W": np.eye(5), "b/W": DENSE}), "among 'a/W', 'b/W'", {"variable": "/b/W"}),
    (lambda: zipped({"a": b"", "b": CSV}), "`member` among 'a', 'b'", {"member": "b"}),
    (lambda: tarred({"a": b"", "b": MTX}), "`member` among 'a', 'b'", {"member": "b"}),
    (lambda: saved(np.savez, A=np.eye(5), B=DENSE), "`variable` among 'A', 'B'", {"variable": "B"}),
    (
        lambda: saved(scipy.io.savemat, {"A": np.eye(5), **LIST}),
        "both a list and",
        {"dense": False},
    ),
    (lambda: saved(np.save, TABLE.T), "a list of synapses or a dense", {"dense": False}),
    (lambda: saved(np.save, [[0, 1, 0.5], [1, 2, -2], [2, 0, 4.25]]), "a list", {"dense": False}),
    (lambda: workbook(a=[[1, 2]], b=TABLE.tolist()), "`sheet` among 'a', 'b'", {"sheet": "b"}),
    (
        lambda: hdf5(sonata("a") | sonata("b", **{"1/syn_weight": [-2]})),
        "`population` among 'a', 'b'",
        {"population": "b"},
    ),
]


@pytest.mark.parametrize(("make", "message", "options"), CHOICES, ids=[c[1] for c in CHOICES])
def test_several_candidates_are_listed(make, message, options):
    with pytest.raises(ValueError, match=message):
        sm.read_edges(io.BytesIO(make()))
    assert dense(io.BytesIO(make()), **options) == DENSE.tolist()


def far_apart():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    return saved(book.save)


def unwritten():
    with h5py.File(file := io.BytesIO(), "w") as root:
        root.create_dataset("edges/e/source_node_id", (10**10,), "u8", chunks=True)
    return file.getvalue()


FAULTS = [
    (lambda: saved(np.save, np.array([{}], object)), "Object arrays cannot be loaded"),
    (lambda: saved(np.save, DENSE * 1j), "expected real numbers"),
    (
        lambda: saved(np.save, TABLE).replace(b"(4, 3), }" + b" " * 9, b"(4000000000, 3), }"),
        "limit",
    ),
    (lambda: saved(np.savez, i=[0, 1], j=[0], w=[1, 2]), "'j' has 1 elements, expected 2"),
    (lambda: saved(np.savez, i=[0.5], j=[0]), "the source in row 0 is 0.5"),
    (lambda: parquet({"i": IDS.astype(float), "j": IDS}), "has lost its last digits"),
    (lambda: parquet({"i": [0, None], "j": [0, 1]}), "'i' is missing in row 1"),
    (lambda: workbook(a=[["i", "j"], [1, 10**15 + 1]]), "sheet 'a', line 2: .* has lost digits"),
    (far_apart, "a sheet of 1048576 by 16384 cells expands beyond the limit"),
    (lambda: open_document(10**7), "a sheet of 40000000 by 3 cells expands"),
    (unwritten, "source_node_id expands beyond the limit"),
    (lambda: hdf5({"W": h5py.ExternalLink("other.h5", "/W")}), "no variable holds a matrix"),
    (lambda: feather({"i": pa.nulls(10**9), "j": pa.nulls(10**9)}), "the table expands beyond"),
    (lambda: hdf5(sonata()), "type 8 have no syn_weight: check `edge_types`"),
    (lambda: hdf5(sonata(edge_group_index=[9, 0, 0, 0])), "edge_group_index is beyond"),
    (lambda: hdf5(sonata(source_node_id=h5py.ExternalLink("other.h5", "/i"))), "is missing"),
    (lambda: bz2.compress(bz2.compress(tarred({"w": bz2.compress(CSV)}))), "limit of 4 times"),
]


@pytest.mark.parametrize(("make", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_errors(write, make, message):
    with pytest.raises(ValueError, match=rf"w\.bin.*{message}"):
        sm.read_edges(write(make(), "w.bin"))


def test_nothing_expands_beyond_the_limit(monkeypatch, write):
    monkeypatch.setattr(unpack, "FREE_EXPANSION", 1 << 20)
    text, zeros = CSV + (b" " * 999 + b"\n") * 3000, np.zeros(200_000)
    for contents in (
        *(PACKINGS[packing](text) for packing in ("xz", "zstd", "zip", "tar.gz")),
        gzip.compress(b"not parsed\n" + text),
        saved(np.savez_compressed, i=zeros, j=zeros),
        saved(scipy.io.savemat, {"i": zeros, "j": zeros}, do_compression=True),
        parquet({"i": zeros, "j": zeros}),
        feather({"i": [0], "j": [0], "note": [" " * 2_000_000]}),
        feather({"i": [0], "j": pa.array([" " * 2_000_000]).dictionary_encode()}),
        feather({"i": [0], "j": [" " * 2_000_000]}, pa.ipc.new_stream),
    ):
        with pytest.raises(ValueError, match="expands beyond the limit of 1 MiB and 100 times"):
            sm.read_edges(write(contents))


@pytest.mark.parametrize(
    ("kind", "module"), [("parquet", "pyarrow"), ("xlsx", "python_calamine"), ("sonata", "h5py")]
)
def test_a_missing_library_gives_the_line_to_install(monkeypatch, kind, module):
    contents = FILES[kind]()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(
        ImportError, match=rf"needs {module}: run `pip install 'spikemat\[files\]'`"
    ):
        sm.read_edges(io.BytesIO(contents))


def test_the_allen_institutes_sonata(outside_data, tmp_path):
    path = outside_data / "edge-lists/sonata/excvirt_cortex_edges.h5"
    with h5py.File(path) as root:
        edges = root["edges/excvirt_to_cortex"]
        weights = edges["0/syn_weight"][:][edges["edge_group_index"][:]]
        pairs = edges["source_node_id"][:], edges["target_node_id"][:]
    expected = scipy.sparse.coo_array((weights, pairs), (10, 9)).toarray()
    np.testing.assert_allclose(dense(path, delay=False), expected, rtol=1e-6)
    types = next(path.parent.glob("*.csv"))
    for file, options in (path, {}), (shutil.copy(path, tmp_path), {"edge_types": types}):
        matrix, _ = sm.read_edges(file, step_ms=0.1, **options)
        assert matrix.delays.tolist() == [20] * 90
