"""Files that Auryn and fast_matrix_market wrote, against SciPy's reading of them."""

import io
import re
import shutil
import warnings

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import spikemat as sm
from spikemat._core import io as core

INVALID = {
    "bad_banner": "line 3: the banner is missing or misspelled",
    "bad_banner_2": "line 3: the banner is missing or misspelled",
    "bad_field": "line 1: the banner's field",
    "bad_format": "line 1: the banner's format",
    "bad_object": "line 1: the banner's object",
    "bad_symmetry": "line 1: the banner's symmetry",
    "bad_value": 'line 3: the value "not_a_double" is not a number',
    "dimensions_out_of_range_1": 'line 3: the row count "-3" is negative',
    "dimensions_out_of_range_2": 'line 3: the column count "-3" is negative',
    "dimensions_out_of_range_3": 'line 3: the entry count "-3" is negative',
    "indices_out_of_range_1": 'line 5: the row "5000" is beyond',
    "indices_out_of_range_2": 'line 6: the column "2000" is beyond',
    "indices_out_of_range_3": "line 5: the row is 0, but Matrix Market counts from 1",
    "indices_out_of_range_4": "line 6: the column is 0, but Matrix Market counts from 1",
    "indices_out_of_range_5": 'line 5: the row "-1" is negative',
    "indices_out_of_range_6": 'line 6: the column "-2" is negative',
    "matrix_coord_too_long": "line 3: the size line gives 3 entries and there are 4",
    "truncated_header_1": "cut short before its size line",
    "truncated_header_2": "line 1: the banner must give",
    "truncated_line_1": "line 5: the file is cut short.* 12 entries .* 2 .*value is missing",
    "truncated_line_2": "line 5: the file is cut short.*column is missing",
    "truncated_lines": "line 4: the file is cut short",
}


def assert_equal(matrix, expected):
    found, expected = matrix.to_scipy(), scipy.sparse.csr_array(expected)
    expected.sum_duplicates()
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found.indptr, expected.indptr)
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_array_equal(found.data, expected.data.astype(found.dtype))


def test_matrix_market_files_equal_scipys_reading_or_are_refused_by_cause(outside_data):
    read = refused = 0
    for path in sorted((outside_data / "matrix-market").rglob("*.mtx")):
        banner = path.read_text().splitlines()[0]
        if "vector" in banner:
            cause = "line 1: the file holds a vector, not a matrix"
        elif "complex" in banner:
            cause = "line 1: the values are complex"
        elif path.parent.name == "invalid":
            cause = INVALID[path.stem.removeprefix("invalid_")]
        else:
            expected = scipy.io.mmread(path, spmatrix=False)
            with jax.enable_x64(True), warnings.catch_warnings(record=True) as told:
                warnings.simplefilter("always")
                matrix = sm.read_wmat(path, dtype=np.float64)
            assert len(told) == (getattr(expected, "nnz", 0) > matrix.nnz), path
            assert_equal(matrix, expected)
            read += 1
            continue
        with pytest.raises(ValueError, match=f"{path.name}, .*{cause}"):
            sm.read_wmat(path)
        refused += 1
    assert (read, refused) == (33, 43)


@pytest.mark.filterwarnings("ignore:.*only part of the matrix")
def test_auryns_files_have_the_expected_counts_and_sums(outside_data):
    folder = outside_data / "auryn-written"
    lines = (folder / "expected.txt").read_text().splitlines()
    assert len(lines) == 14
    for line in lines:
        name, facts = line.split()[0], dict(re.findall(r"(\w+)=(\(.*\)|\S+)", line))
        files = sorted(folder.glob(f"{name}.?.wmat")) if "(merged)" in line else folder / name
        found = sm.read_wmat(files).to_scipy()
        assert (str(found.shape), found.nnz) == (facts["shape"], int(facts["nnz"]))
        assert found.data.sum(dtype=np.float64) == pytest.approx(float(facts["sum"]), rel=1e-7)
        assert (np.diff(found.indptr) == 0).sum() == int(facts["empty_rows"])
        assert (found.data == 0).sum() == int(facts["stored_zeros"])


@pytest.mark.filterwarnings("error")
def test_split_merges_to_single(outside_data):
    folder = outside_data / "auryn-written"
    merged = sm.read_wmat([folder / "split.1.wmat", folder / "split.0.wmat"])
    assert_equal(merged, scipy.io.mmread(folder / "single.0.wmat", spmatrix=False))
    assert merged.name == "split of single"


@pytest.mark.parametrize("name", ["ee", "ei", "ie", "ii"])
def test_the_benchmark_network_loads_despite_its_counts(outside_data, name):
    path = outside_data / "auryn-coba" / f"pynn.{name}.wmat"
    with pytest.warns(sm.WmatWarning, match="count the 6 header lines"):
        matrix = sm.read_wmat(path)
    rows, cols, data = np.loadtxt(path, skiprows=6, unpack=True)
    pairs = rows.astype(int) - 1, cols.astype(int) - 1
    assert_equal(matrix, scipy.sparse.coo_array((data, pairs), shape=matrix.shape))
    text = io.BytesIO()
    sm.write_wmat(text, matrix)
    assert_equal(matrix, scipy.io.mmread(io.BytesIO(text.getvalue()), spmatrix=False))


def test_a_series_is_found_beside_its_index(outside_data, tmp_path):
    index = shutil.copy(outside_data / "auryn-written" / "series.0.wmat", tmp_path)
    expected = [(k / 2, tmp_path / f"series.0.wmat0{k}") for k in range(4)]
    assert core.read_series_index(index) == expected
    with pytest.raises(ValueError, match=r"line 1: .*index of a snapshot series.*read_snapshots"):
        sm.read_wmat(index)
