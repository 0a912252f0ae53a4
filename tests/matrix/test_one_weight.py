import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from spikemat._cli import main


@pytest.fixture
def W(A):
    return sm.SparseMatrix.from_dense(A, column_access=False).with_one_weight(0.5)


def size(W):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(W))


def test_a_synapse_takes_four_bytes(W, A, tmp_path, capsys):
    sm.save(path := tmp_path / "w.safetensors", W)
    mesh = jax.sharding.Mesh(jax.devices(), ("x",))
    sharded = W.shard(mesh, "x"), sm.load_sharded(path, mesh, "x")
    for same in W, W.T.T, sm.load(path), jax.jit(lambda W: W)(W), *(V.unshard() for V in sharded):
        assert size(same) == 4 * W.nnz + 4 * (len(A) + 1) + 4
        assert same.weight == 0.5
        assert_array_equal(same.to_dense(), 0.5 * (A != 0))
    assert f"nnz={W.nnz}, weight=0.5" in repr(W)
    assert main(["info", "--json", str(path)]) == 0
    assert json.loads(capsys.readouterr().out)["weights"]["sum"] == W.nnz / 2


def test_products_and_gradients_make_no_array_of_weights(W, A):
    def loss(weight, x):
        return (sm.events(x) @ W.with_one_weight(weight)).sum()

    x, gradients = np.float32([1, 0, 2, 0, 1]), jax.jit(jax.grad(loss, (0, 1)))
    assert_array_equal(gradients(2.0, x)[0], (A[x > 0] != 0).sum())
    assert_array_equal(gradients(2.0, x)[1], 2 * (A != 0).sum(1))
    assert f"{W.nnz}xf32" not in gradients.lower(2.0, x).as_text()
    stack = jax.vmap(W.with_one_weight)(jnp.array([1.0, 2.0]))
    assert_array_equal(jax.vmap(lambda W: x @ W)(stack), np.outer([1, 2], x @ (A != 0)))


def test_a_change_gives_each_synapse_its_own_weight(W, A):
    learnt = W.update_on_pre(np.arange(5) == 0, np.ones(7))
    assert_array_equal(learnt.to_dense(), (A != 0) * np.array([[1.5]] + [[0.5]] * 4))
    assert learnt.weight is W.with_data(1.0).weight is None
    assert W.weight == 0.5
    with pytest.raises(ValueError, match="expected \\(\\): one number"):
        W.with_one_weight([1, 2])
