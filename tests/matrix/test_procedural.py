import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from matrix.test_builder import assert_binomial
from spikemat._cli import main


def drawn(shape, p, seed=0):
    """The normal number of each synapse."""
    W = sm.ProceduralMatrix(shape, p=p, weight=0, spread=1, seed=seed)
    return W.to_sparse(column_access=False).to_scipy()


def test_the_drawing_is_what_the_manual_says():
    """In Python's integers and doubles, for the first two segments of a row."""

    def words(segment):
        a, b = threefry_2x32(np.uint32([7, 9]), np.uint32([3, segment])).tolist()
        while True:
            yield a * 0x9E3779BB % 2**32
            b ^= a
            a, b = ((a << 26 | a >> 6) ^ b ^ b << 9) % 2**32, (b << 13 | b >> 19) % 2**32

    columns, normals = [], []
    for segment in 0, 1:
        column = 1024 * segment - 1
        for gap, z in zip(words(segment), words(2**32 - 1 - segment), strict=True):
            column += 1 + int(np.log(gap / 2**32) / np.log(0.9))
            if column >= 1024 * (segment + 1):
                break
            columns.append(column)
            normals.append(scipy.special.ndtri(z % 2**31 / 2**32) * (1 if z >> 31 else -1))
    row = drawn((4, 2048), 0.1, 7 << 32 | 9)[[3]]
    assert_array_equal(row.indices, columns)
    assert_allclose(row.data, normals, atol=2e-5)


@pytest.mark.parametrize("p", [0.03, 0.5, 0.95])
def test_pairs_are_independent(p):
    shape = 200, 8200 if p < 0.1 else 600
    made, other = (drawn(shape, p, seed).toarray() != 0 for seed in (0, 1))
    assert_binomial(made.sum(0), shape[0], p)
    assert_binomial(made.sum(1), shape[1], p)
    width = 2 ** int(np.log2(128 / p))
    for a, b in [
        (made[::2], made[1::2]),
        (made[:, ::2], made[:, 1::2]),
        (made[:, :width], made[:, width : 2 * width]),
        (made[:100, 100:200], made[100:, :100].T),
        (made, other),
    ]:
        assert_binomial((a != b).sum(1), a.shape[1], 2 * p * (1 - p))
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize("p", [1e-4, 1e-9])
def test_rare_synapses_reach_every_column(p):
    columns = min(int(2 / p), 2**31 - 1)
    made = drawn((20_000, columns), p)
    assert_binomial(np.diff(made.indptr), columns, p)
    for classes in made.indices % 256, made.indices // (columns / 256):
        assert_binomial(np.bincount(classes.astype(int)), made.nnz, 1 / 256)


def test_weights_are_normal_and_independent():
    made = drawn((400, 2000), 0.25)
    z = made.data
    assert scipy.stats.kstest(z, "norm").pvalue > 1e-3
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)
    for other in z[:-1], z[:-1] ** 2, np.diff(made.indices).clip(0, 50):
        for own in z[1:], z[1:] ** 2:
            assert abs(np.corrcoef(own, other)[0, 1]) < 4 / np.sqrt(z.size)


def test_a_network_does_not_depend_on_shape_or_weights():
    z = drawn((30, 900), 0.2).toarray()[:7, :333]
    for spread in 0, 0.5:
        W = sm.ProceduralMatrix((7, 333), p=0.2, weight=-2, spread=spread, seed=0)
        assert_array_equal(
            W.to_sparse().to_scipy().toarray(), np.where(z, -2 + np.float32(spread) * z, 0)
        )
    assert (W.weight, W.spread, W.p, W.seed) == (-2, 0.5, 0.2, 0)
    assert sm.ProceduralMatrix((7, 333), p=1, seed=0).to_sparse().nnz == 7 * 333


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 1.5}, "p is 1.5"),
        ({"p": -0.1}, "p is -0.1"),
        ({"p": np.nan}, "p is nan"),
        ({"p": [0.1, 0.2]}, "expected a number from 0 to 1"),
        ({"p": None}, "p has dtype object"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": 2**63}, r"expected an integer below 2\*\*63"),
        ({"seed": None}, "seed is None"),
        ({"weight": np.ones(3)}, "weight has shape"),
        ({"weight": 1e39}, "too large for float32"),
        ({"spread": np.inf}, "spread is inf"),
        ({"shape": (1, 2**31)}, "at most 2147483647"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        sm.ProceduralMatrix(**{"shape": (2, 3), "p": 0.5, "seed": 0} | options)


def test_what_cannot_be_done_is_refused_at_once(tmp_path):
    with pytest.raises(MemoryError, match=r"about 1e\+14 synapses"):
        sm.ProceduralMatrix((10**8, 10**8), p=0.01, seed=0).to_sparse()
    with pytest.raises(TypeError, match="p is traced"):
        jax.jit(lambda p: sm.ProceduralMatrix((2, 3), p=p, seed=0))(0.5)
    W = sm.ProceduralMatrix((2, 3), p=0.5, seed=0)
    with pytest.raises(ValueError, match="not that of one matrix"):
        np.ones(2) @ jax.tree.map(lambda leaf: np.stack([leaf] * 2), W)
    with pytest.raises(TypeError, match="to_sparse"):
        sm.write_wmat(tmp_path / "w.wmat", W)


def test_checkpoints(tmp_path, capsys):
    W = sm.ProceduralMatrix((9, 300), p=0.1 / 3, spread=0.1, seed=2**63 - 1, dtype=jnp.bfloat16)
    W.name = "ee"
    sm.save(path := tmp_path / "w.safetensors", W)
    mesh = jax.sharding.Mesh(jax.devices(), ("x",))
    for same in sm.load(path), sm.load_sharded(path, mesh, "x").unshard():
        assert repr(same) == repr(W)
        assert_array_equal(same.to_dense(), W.to_dense())
    assert (sm.load(path).name, sm.load(path, dtype="float32").dtype) == ("ee", np.float32)
    assert main(["info", "--json", str(path)]) == 0
    assert json.loads(capsys.readouterr().out).items() >= {"p": W.p, "seed": W.seed}.items()
    assert main(["convert", str(path), str(tmp_path / "w.wmat")]) == 0
    assert_array_equal(sm.read_wmat(tmp_path / "w.wmat", dtype=W.dtype).to_dense(), W.to_dense())


def test_units_and_algebra():
    u = pytest.importorskip("brainunit")
    W = sm.ProceduralMatrix((4, 5), p=0.5, weight=2 * u.nS, spread=0.0005 * u.uS, seed=0)
    plain = sm.ProceduralMatrix((4, 5), p=0.5, weight=2, spread=0.5, seed=0).to_sparse()
    x, expected = np.ones(4), plain.to_scipy().toarray()
    for same in W, W.to_sparse():
        assert_allclose((x @ same) / u.nS, expected.sum(0), rtol=1e-6)
    one = 3 * plain.with_one_weight(1 * u.nS).T
    assert one.weight == 3 * u.nS
    assert_array_equal((one @ x) / u.nS, 3 * (expected != 0).sum(0))
    with pytest.raises(ValueError, match="spread has unit"):
        sm.ProceduralMatrix((4, 5), p=0.5, weight=2 * u.nS, spread=0.5, seed=0)
