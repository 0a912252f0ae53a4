import bz2
import gzip
import io
import lzma
import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import spikemat as sm

pytestmark = pytest.mark.filterwarnings("error::spikemat.WmatWarning")

BANNER = "%%MatrixMarket matrix coordinate real general\n"
HEADER = BANNER + "% Connection name: E to I\n% gain 2\n%\n3 4 4\n"
ENTRIES = "1 2 0.5\n1 4 0\n3 1 -0.001\n3 3 1.0\n"
CLEAN = HEADER + ENTRIES


def assert_clean(matrix):
    assert matrix.shape == (3, 4)
    assert (matrix.indptr.tolist(), matrix.indices.tolist()) == ([0, 2, 2, 4], [1, 3, 0, 2])
    np.testing.assert_array_equal(matrix.data, np.float32([0.5, 0, -0.001, 1]), strict=True)
    assert (matrix.name, matrix.comments) == ("E to I", ("gain 2",))


SPELLINGS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 without bom": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:99].encode()) + gzip.compress(CLEAN[99:].encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "tabs": HEADER + ENTRIES.replace(" ", "\t"),
    "no-break spaces": HEADER + ENTRIES.replace(" ", "\xa0"),
    "indented": "  " + CLEAN.replace("\n", " \n\t "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n \n"),
    "comments among entries": HEADER + ENTRIES.replace("\n", "\n% row\n  # r\xe9\n"),
    "comments after entries": HEADER + ENTRIES.replace("\n", " % note\n"),
    "upper case": BANNER.upper() + CLEAN.removeprefix(BANNER).replace("-0.001", "-1E-3"),
    "lower case": CLEAN.replace("MatrixMarket", "matrixmarket").replace("Connection", "connection"),
    "no final newline": CLEAN[:-1],
    "dos end mark": CLEAN + "\x1a",
    "plus signs": CLEAN.replace("3 3 1.0", "+3 +3 +1.0"),
    "fortran": CLEAN.replace("-0.001", "-1D-3").replace("0.5", ".5d0"),
    "long mantissa": CLEAN.replace("0.5", "0.4" + "9" * 29),
    "typeset minus": CLEAN.replace("-0.001", "\u22120.001"),
    "float indices": CLEAN.replace("3 4 4", "3.0 4e0 4.").replace("1 2 ", "1.000e+00 2.000e+00 "),
    "padded indices": CLEAN.replace("3 1 ", "000000003 0000000000000000000001 "),
    "decimal commas": HEADER + ENTRIES.replace(".", ","),
    "commas settled by others": HEADER + ENTRIES.replace("1.0", "1.000").replace(".", ","),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "utf-32": CLEAN.encode("utf-32"),
    "savetxt's header": "# " + HEADER.replace("\n", "\n# ", 4) + ENTRIES,
    "savetxt's banner": "# " + CLEAN,
    "commas": HEADER + ENTRIES.replace(" ", ","),
    "a word in each cell": CLEAN.replace(" ", ",").replace("\n", ",,\r\n,,,\r\n"),
    "semicolons": CLEAN.replace(" ", ";").replace(".", ","),
    "quoted cells": HEADER + '1,2,"0,5"\n"1","4","0"\n3, 1, -0.001\n3;3;1,0;\n',
    "a line in each cell": "".join(f'"{line}";;\n' for line in CLEAN.splitlines()),
    "any order": HEADER + "".join(reversed(ENTRIES.splitlines(keepends=True))),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_people_save_them_give_the_clean_result(write, spelling):
    assert_clean(sm.read_wmat(write(SPELLINGS[spelling])))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_comments_are_decoded(write, encoding):
    text = CLEAN.replace("E to I", "Zürich €").replace("gain 2", "5 µS")
    matrix = sm.read_wmat(write(text.encode(encoding)))
    assert (matrix.name, matrix.comments) == ("Zürich €", ("5 µS",))


def test_paths_and_file_objects(write):
    path = write(CLEAN, "ü w.gz")
    with open(path) as text, open(path, "rb", buffering=0) as raw:
        packed = gzip.open(io.BytesIO(gzip.compress(CLEAN.encode())))  # noqa: SIM115
        for file in (str(path), bytes(path), [path], iter([path]), text, raw, packed):
            assert_clean(sm.read_wmat(file))
        assert not text.closed
    assert_clean(sm.read_wmat(io.StringIO("\ufeff" + CLEAN)))


def test_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=[CLEAN], daemon=True).start()
    assert_clean(sm.read_wmat(path))


def test_a_file_objects_own_exception_comes_through():
    class Failing(io.BytesIO):
        def read(self, size):
            if self.tell() > 3_000_000:
                raise ConnectionResetError("gone")
            return super().read(size)

    with pytest.raises(ConnectionResetError, match=r"^gone$"):
        sm.read_wmat(Failing((HEADER + "1 1 1\n" * 10**6).encode()))


def test_arguments_are_checked(write, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        sm.read_wmat(tmp_path / "absent")
    with pytest.raises(IsADirectoryError):
        sm.read_wmat(tmp_path)
    with pytest.raises(TypeError, match="path is a int"):
        sm.read_wmat(3)
    with pytest.raises(ValueError, match="list of files is empty"):
        sm.read_wmat([])
    with pytest.raises(ValueError, match="dtype is int32"):
        sm.read_wmat(write(CLEAN), dtype=np.int32)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        sm.read_wmat(write(CLEAN), dtype=np.float64)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("column_access", [False, True])
def test_dtype_and_column_access(write, dtype, column_access):
    with jax.enable_x64(True):
        matrix = sm.read_wmat(write(CLEAN), dtype=dtype, column_access=column_access)
    assert matrix.column_access == column_access
    assert np.asarray(matrix.data).tobytes() == np.array([0.5, 0, -0.001, 1], dtype).tobytes()


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("kind", ["real", "integer", "pattern", "array"])
def test_what_scipy_writes(tmp_path, kind, symmetry):
    rng = np.random.default_rng(0)
    dense = rng.integers(-9, 9, (7, 7)) * (rng.random((7, 7)) < 0.5)
    dense = {"general": dense[:5], "symmetric": dense + dense.T}.get(symmetry, dense - dense.T)
    source = dense / 4 if kind == "array" else scipy.sparse.coo_array(dense)
    field = "real" if kind == "array" else kind
    scipy.io.mmwrite(path := tmp_path / "w.mtx", source, field=field, symmetry=symmetry)
    expected = scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False))
    matrix = sm.read_wmat(path)
    np.testing.assert_array_equal(matrix.to_dense(), expected.toarray())
    assert matrix.nnz == expected.nnz


def test_many_blocks_in_random_order(tmp_path):
    rng = np.random.default_rng(1)
    expected = scipy.sparse.random_array((3000, 2000), density=0.05, dtype=np.float32, rng=rng)
    order = rng.permutation(expected.nnz)
    shuffled = scipy.sparse.coo_array(
        (expected.data[order], (expected.row[order], expected.col[order])), shape=expected.shape
    )
    scipy.io.mmwrite(path := tmp_path / "w.mtx", shuffled)
    assert (sm.read_wmat(path).to_scipy() != expected).nnz == 0


def test_duplicates_add_with_a_warning(write):
    with pytest.warns(sm.WmatWarning, match="2 duplicate entries were added") as told:
        matrix = sm.read_wmat(write(BANNER + "2 2 4\n2 1 1\n1 1 5\n2 1 2\n2 1 4\n"))
    assert matrix.to_dense().tolist() == [[5, 0], [7, 0]]
    assert told[0].filename == __file__


def test_special_values(write):
    matrix = sm.read_wmat(write(BANNER + "1 4 4\n1 1 Inf\n1 2 -infinity\n1 3 -nan\n1 4 1e-99\n"))
    np.testing.assert_array_equal(matrix.data, [np.inf, -np.inf, np.nan, 0])


def test_a_count_that_includes_the_header_warns(write):
    for text in (CLEAN, CLEAN[:-1], CLEAN.replace("\n", "\n\n")):
        with pytest.warns(sm.WmatWarning, match="gives 9 entries and there are 4.* header lines"):
            assert_clean(sm.read_wmat(write(text.replace("3 4 4", "3 4 9"))))


@pytest.mark.parametrize("count", [0, 3, 5, 8, 10, 10**11])
def test_any_other_count_is_an_error(write, count):
    with pytest.raises(ValueError, match=f"gives {count} entries and there are 4"):
        sm.read_wmat(write(CLEAN.replace("3 4 4", f"3 4 {count}")))


@pytest.mark.parametrize("tail", ["", "3", "3 1 ", "3 1 -", "3 1 -0.0"])
def test_a_file_cut_short_can_be_loaded_up_to_its_last_whole_line(write, tail):
    path = write(HEADER + "1 2 0.5\n1 4 0\n" + tail)
    with pytest.raises(ValueError, match=r"cut short.* 4 entries and there are 2.*allow_truncated"):
        sm.read_wmat(path)
    with pytest.warns(sm.WmatWarning, match="2 of its 4 entries"):
        assert sm.read_wmat(path, allow_truncated=True).data.tolist() == [0.5, 0]


SKEW = BANNER.replace("general", "skew-symmetric")
SYMMETRIC = BANNER.replace("general", "symmetric")
FAULTS = [
    ("", ": the file is empty"),
    (CLEAN.removeprefix(BANNER), "line 4: the banner is missing"),
    (CLEAN.replace("real", "complex"), "line 1: the values are complex"),
    (BANNER + "% only\n", "line 2: the file is cut short before its size line"),
    (CLEAN.replace("3 4 4", "3 4"), "line 5: the size line .* `rows columns entries`"),
    (CLEAN.replace("3 4 4", f"{10**11} 4 4"), "line 5: the row count .* limit of 1000000000"),
    (CLEAN.replace("3 4 4", f"3 {10**30} 4"), "line 5: the column count .* limit"),
    (CLEAN.replace("1 4 0", "0 4 0"), "line 7: the row is 0, but Matrix Market counts from 1"),
    (CLEAN.replace("1 4 0", "1 5 0"), 'line 7: the column "5" is beyond the matrix\'s 4 columns'),
    (CLEAN.replace("1 4 0", f"{2**64 + 1} 4 0"), "line 7: the row .* is beyond"),
    (CLEAN.replace("1 4 0", "1.5 4 0"), 'line 7: the row "1.5" is not a whole number'),
    (CLEAN.replace("1 4 0", "1,000 4 0"), "line 7: .* has a comma"),
    (CLEAN.replace("1 4 0", "1 4"), "line 7: the value is missing"),
    (CLEAN.replace("1 4 0", "1,4,0,5"), "line 7: there is too much"),
    (CLEAN.replace("1 4 0", "1 4,5"), 'line 7: the column "4,5" is not'),
    (CLEAN.replace("1 4 0", "1,,4"), 'line 7: the column "" is not'),
    (SYMMETRIC + "2 2 2\n1 2 5\n2 1 5\n", ": the banner gives a symmetry, but .* both sides"),
    (SKEW.replace("coordinate", "array") + "2 2\n0\n1\n2\n", "gives 1 entries and there are 3"),
    (CLEAN.replace("1 4 0", "1 4 0 1"), "line 7: there is too much"),
    (CLEAN.replace("real", "pattern"), "line 6: there is too much .* pattern"),
    (CLEAN.replace("1 4 0", "1 4 0.5mV"), 'line 7: the value "0.5mV" is not a number'),
    (CLEAN.replace("1 4 0", "1 4 5%"), 'line 7: the value "5%" is not a number'),
    (CLEAN.replace("1 4 0", "1 4 1.#INF"), "line 7: the value .* is not a number"),
    (CLEAN.replace("1 4 0", "1 4 1,234.5"), "line 7: the value .* is not a number"),
    (CLEAN.replace("1 4 0", "1 4 1,234"), "line 7: the value 1,234 may mean 1.234 or 1234"),
    (CLEAN.replace("1 4 0", "1 4 1e39"), 'line 7: the value "1e39" is too large for float32'),
    (BANNER + "1 1 2\n1 1 3e38\n1 1 3e38\n", ": duplicates add up to too much for float32"),
    (SKEW + "2 3 0\n", "line 2: .* must be square"),
    (SKEW + "2 2 1\n1 1 1\n", "line 3: the diagonal of a skew-symmetric matrix must be 0"),
    (HEADER + "1" * (2**20 + 1) + "\n", "line 6: the line is longer than the limit"),
    (BANNER + "%" * 2**21, "line 2: the line is longer than the limit"),
    (BANNER + ("%" * 2**19 + "\n") * 33, "line 33: the header is longer than the limit"),
    ("0.0 0.2 0.0 out/w.0.wmat00\n", "line 1: this is the index of a snapshot series"),
    (gzip.compress(CLEAN.encode())[:-4], "cut short.* before the compressed data stops"),
    (gzip.compress(CLEAN.encode())[:-8] + bytes(8), ": the gzip data is damaged"),
    (lzma.compress(CLEAN.encode())[:-4], "cut short.* before the compressed data stops"),
    (lzma.compress(CLEAN.encode())[:-16] + bytes(16), ": the xz data is damaged"),
]


@pytest.mark.parametrize(("contents", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_errors_give_the_file_the_line_and_the_cause(write, contents, message):
    with pytest.raises(ValueError, match=rf"w\.wmat.*{message}"):
        sm.read_wmat(write(contents))


def test_a_title_and_a_quoted_comment(write):
    text = "Weights, run 3\n\n" + CLEAN.replace("% gain 2", '"% a ""b"", c"')
    assert sm.read_wmat(write(text)).comments == ("Weights, run 3", 'a "b", c')


def test_a_skew_array_may_list_its_diagonal(write):
    start = SKEW.replace("coordinate", "array") + "3 3\n"
    for values in ("0 1 2 0 3 0 ", "1 2 3 "):
        matrix = sm.read_wmat(write(start + values.replace(" ", "\n")))
        assert matrix.to_dense().tolist() == [[0, -1, -2], [1, 0, -3], [2, 3, 0]]


def test_a_symmetric_file_may_use_both_sides_for_different_pairs(write):
    matrix = sm.read_wmat(write(SYMMETRIC + "3 3 2\n1 2 5\n3 1 7\n"))
    assert matrix.to_dense().tolist() == [[0, 5, 7], [5, 0, 0], [7, 0, 0]]


def test_overflow_depends_on_the_dtype(write):
    path = write(BANNER + "1 1 1\n1 1 65520\n")
    assert sm.read_wmat(path).data.tolist() == [65520]
    with pytest.raises(ValueError, match=r"line 3: .* too large for float16"):
        sm.read_wmat(path, dtype=np.float16)


class TestRanks:
    @pytest.fixture
    def rank(self, write):
        def rank(k, *, ranks=3, name="net", shape="2 6", file=None):
            header = f"{BANNER}% Connection name: {name}\n% Locked range: {ranks}\n{shape} 2\n"
            entries = f"1 {k + 1} {k}\n2 {k + 4} {k + 10}\n"
            return write(header + entries, file or f"net.{k}.wmat")

        return rank

    def test_merging(self, rank):
        matrix = sm.read_wmat([rank(2), rank(0), rank(1)])
        assert matrix.to_dense().tolist() == [[0, 1, 2, 0, 0, 0], [0, 0, 0, 10, 11, 12]]
        assert (matrix.nnz, matrix.name, matrix.comments) == (6, "net", ())

    def test_missing_ranks_are_named(self, rank):
        with pytest.warns(sm.WmatWarning, match=r"1 of 3 ranks.*net\.0\.wmat, .*net\.2\.wmat$"):
            sm.read_wmat(rank(1))
        with pytest.warns(sm.WmatWarning, match=r"2 of 3 ranks.*with [^,]*net\.1\.wmat$"):
            sm.read_wmat([rank(0), rank(2)])
        with pytest.warns(sm.WmatWarning, match=f"1 of {2**64 - 1} ranks.* and the rest$"):
            sm.read_wmat(rank(1, ranks=2**64 - 1))

    def test_files_that_do_not_belong_together(self, rank):
        first = rank(0)
        for other, cause in [
            (lambda: first, "in the list of files twice"),
            (lambda: rank(0, file="copy.wmat"), "the same rank as"),
            (lambda: rank(1, shape="3 6"), r"its shape is \(3, 6\)"),
            (lambda: rank(1, ranks=2), "a run on 2 ranks"),
        ]:
            with pytest.raises(ValueError, match=cause):
                sm.read_wmat([first, other()])
        with pytest.raises(ValueError, match="one file too many"):
            sm.read_wmat([rank(0, ranks=1), rank(1, ranks=1)])
        with pytest.warns(sm.WmatWarning, match="connection names differ"):
            sm.read_wmat([rank(0), rank(1), rank(2, name="other")])
