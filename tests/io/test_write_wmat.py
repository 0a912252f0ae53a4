import gzip
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import spikemat as sm

DENSE = np.float32([[0, 0.1, 0], [0, 0, 0], [-2.5, 0, 1e-20]])


def text_of(matrix, **options):
    sm.write_wmat(file := io.StringIO(), matrix, **options)
    return file.getvalue()


def test_the_file_is_what_auryn_loads(tmp_path):
    matrix = sm.SparseMatrix.from_coo([1e-20, 0.1, 0, -2.5], [2, 0, 0, 2], [2, 1, 0, 0], (4, 3))
    matrix.comments = ("in nS",)
    sm.write_wmat(tmp_path / "weights", matrix, name="E to I")
    assert [path.name for path in tmp_path.iterdir()] == ["weights"]
    assert (tmp_path / "weights").read_bytes() == (
        b"%%MatrixMarket matrix coordinate real general\n% Connection name: E to I\n% in nS\n%\n"
        b"4 3 4\n1 1 0.0\n1 2 0.1\n3 1 -2.5\n3 3 1e-20\n"
    )


@given(
    shape=st.tuples(st.integers(0, 9), st.integers(0, 9)),
    dtype=st.sampled_from([jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64]),
    seed=st.integers(0, 2**32),
    name=st.none() | st.text(st.characters(categories=["L", "N", "P"]), max_size=20),
)
def test_round_trip(shape, dtype, seed, name):
    rng = np.random.default_rng(seed)
    rows, cols = np.nonzero(rng.random(shape) < 0.4)
    data = np.frombuffer(rng.bytes(rows.size * np.dtype(dtype).itemsize), dtype).copy()
    with np.errstate(invalid="ignore"):
        data[np.isnan(data)] = -0.0
    with jax.enable_x64(True):
        text = text_of(sm.SparseMatrix.from_coo(data, rows, cols, shape), name=name)
        back = sm.read_wmat(io.StringIO(text), dtype=dtype)
    assert (back.shape, back.name) == (shape, name)
    assert np.asarray(back.data).tobytes() == data.tobytes()
    theirs = scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
    assert (theirs.row.tolist(), theirs.col.tolist()) == (rows.tolist(), cols.tolist())
    assert theirs.data.astype(dtype).tobytes() == data.tobytes()
    np.testing.assert_array_equal(back.indices, cols)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_16_bit_weights_have_the_same_value_in_float32(dtype):
    data = np.arange(1, 0x7C00, dtype=np.uint16).view(dtype)
    lines = text_of(sm.DenseMatrix(data[None])).splitlines()[3:]
    np.testing.assert_array_equal(np.loadtxt(lines, np.float32)[:, 2], data.astype(np.float32))


def test_digits_are_as_few_as_numpys():
    data = np.random.default_rng(0).integers(1, 0x7F80_0000, 0x7BFF, np.uint32).view(np.float32)
    lines = text_of(sm.DenseMatrix(data[None])).splitlines()[3:]

    def digits(number):
        return len(number.split("e")[0].replace(".", "").strip("0"))

    found = [digits(line.split()[2]) for line in lines]
    assert found == [digits(np.format_float_scientific(value, unique=True)) for value in data]


@pytest.mark.parametrize("name", ["w.wmat", "w.mtx.gz"])
def test_many_blocks(tmp_path, name):
    dense = np.random.default_rng(0).random((400, 500), np.float32)
    dense[dense < 0.5] = dense[50:300:3] = 0
    sm.write_wmat(path := tmp_path / name, sm.SparseMatrix.from_dense(dense))
    assert path.read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    theirs = scipy.io.mmread(path, spmatrix=False)
    np.testing.assert_array_equal(theirs.toarray().astype(np.float32), dense)
    np.testing.assert_array_equal(sm.read_wmat(path).to_dense(), dense)


def test_binary_file_objects():
    class Slow(io.BytesIO):
        def write(self, data):
            return super().write(data[:7])

    matrix, slow, packed = sm.SparseMatrix.from_dense(DENSE), Slow(), io.BytesIO()
    sm.write_wmat(slow, matrix)
    with gzip.open(packed, "wb") as file:
        sm.write_wmat(file, matrix)
    assert slow.getvalue() == gzip.decompress(packed.getvalue()) == text_of(matrix).encode()


@pytest.mark.parametrize("name", ["a\n3 3 1\n1 1 9", "a\rb\x0bc\x85d\u2028e\0", "ü" * 999])
def test_a_name_stays_in_its_comment(name):
    matrix = sm.SparseMatrix.from_dense(DENSE)
    lines = text_of(matrix, name=name).splitlines()
    assert all(line.startswith("%") and len(line.encode()) < 255 for line in lines[:-4])
    assert lines[-4:] == text_of(matrix).splitlines()[-4:]


def test_every_class_writes_its_synapses():
    sparse = sm.SparseMatrix.from_dense(DENSE)
    dynamic = sm.DynamicMatrix.from_sparse(sparse)
    dynamic.insert(0, 0, 4.0)
    assert text_of(dynamic).endswith("3 3 4\n1 1 4.0\n1 2 0.1\n3 1 -2.5\n3 3 1e-20\n")
    dense = scipy.io.mmread(io.StringIO(text_of(sm.DenseMatrix(DENSE))), spmatrix=False)
    np.testing.assert_array_equal(dense.data.astype(np.float32), DENSE.ravel())


def test_a_complex_matrix_says_which_state_it_writes():
    matrix = sm.ComplexMatrix.from_sparse(sm.SparseMatrix.from_dense(DENSE), 3)
    matrix.set_state_vector(2, 7.0)
    with pytest.warns(sm.WmatWarning, match="state 0 alone of 3") as told:
        assert "% State 0 of a ComplexMatrix with states 0 to 2\n" in text_of(matrix)
    assert told[0].filename == __file__
    back = sm.read_wmat(io.StringIO(text_of(matrix, state=2)))
    assert back.data.tolist() == [7, 7, 7]
    assert back.comments == ("State 2 of a ComplexMatrix with states 0 to 2",)
    assert "State 2" not in text_of(sm.ComplexMatrix.from_sparse(back, 2), state=1)
    with pytest.raises(IndexError, match="state 3"):
        text_of(matrix, state=3)


def test_arguments_are_checked(tmp_path):
    matrix, path = sm.SparseMatrix.from_dense(DENSE), tmp_path / "w"
    with pytest.raises(TypeError, match="the path comes first"):
        sm.write_wmat(matrix, path)
    with pytest.raises(TypeError, match="from_scipy"):
        sm.write_wmat(path, matrix.to_scipy())
    with pytest.raises(TypeError, match="name is a int"):
        sm.write_wmat(path, matrix, name=1)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda matrix: sm.write_wmat(path, matrix))(matrix)
    with pytest.raises(FileNotFoundError, match="absent/w'"):
        sm.write_wmat(tmp_path / "absent" / "w", matrix)
    with pytest.raises(IsADirectoryError):
        sm.write_wmat(tmp_path, matrix)
    assert not list(tmp_path.iterdir())
