"""What all kinds of matrix have in common, whole and sharded."""

import copy
import pickle
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from matrix.kinds import KINDS, Kind, jit, on_weights, weights

PRE, POST = np.float32([1, 0, 2, -1, 0.5]), np.float32([0, 1, -2, 0.5, 1, 0, 2])


class Case(NamedTuple):
    kind: Kind
    whole: Any
    W: Any

    def dense(self, W):
        return np.asarray(self.kind.dense(W.unshard() if isinstance(W, sm.ShardedMatrix) else W))


def make(name, sharded=False, source=None):
    whole = KINDS[name].make(source or sm.SparseMatrix.from_dense(weights()))
    mesh = jax.sharding.Mesh(jax.devices(), ("x",))
    return Case(KINDS[name], whole, whole.shard(mesh, "x") if sharded else whole)


def each(*needs, sharded=(False, True)):
    """Runs a test on every kind that lacks none of `needs`."""
    names = [name for name, kind in KINDS.items() if not set(needs) & set(kind.lacks)]
    cases = {f"{'sharded-' * s}{name}": (name, s) for name in names for s in sharded}
    return pytest.mark.parametrize("case", cases.values(), ids=cases, indirect=True)


@each()
def test_it_has_every_name_that_it_lists(case):
    for value in case.W, type(case.W):
        assert [name for name in dir(value) if not hasattr(value, name)] == []


@each(sharded=[True])
def test_a_sharded_matrix_says_what_its_shards_lack(case):
    kind = type(case.whole).__name__
    assert isinstance(case.W, sm.ShardedMatrix)
    assert not isinstance(case.W, sm.Matrix)
    assert type(sm.ShardedMatrix.tree_unflatten(*case.W.tree_flatten()[::-1])) is type(case.W)
    for name in "data", "deliver", "transmit", "insert", "dropped", "state":
        assert hasattr(sm.ShardedMatrix, name)
        if not hasattr(case.whole, name):
            with pytest.raises(AttributeError, match=f"a {kind} has no {name}, sharded or not"):
                getattr(case.W, name)
    with pytest.raises(AttributeError, match="'ShardedMatrix' object has no attribute 'absent'"):
        case.W.absent  # noqa: B018


@each()
def test_it_is_not_mistaken_for_an_array(case):
    for function in np.asarray, np.count_nonzero:
        with pytest.raises(TypeError, match="to_dense"):
            function(case.W)
    assert np.array([case.W, case.W], object)[1] is case.W


@each()
def test_any_leaves_can_be_shown(case):
    def stack(leaf):
        return np.stack([leaf] * 3)

    def gradient(leaf):
        return np.zeros(leaf.shape, jax.dtypes.float0 if leaf.dtype.kind == "i" else leaf.dtype)

    for function in stack, gradient, np.shape, str, jax.typeof, lambda _: None:
        text = repr(jax.tree.map(function, case.W))
        assert type(case.whole).__name__ in text
        assert "shape=(5, 7)" in text


@each()
def test_copies_and_pickles(case):
    expected, copies = case.dense(case.whole), [copy.copy(case.W), copy.deepcopy(case.W)]
    if case.W is case.whole:
        copies.append(pickle.loads(pickle.dumps(case.W)))
    else:
        with pytest.raises(TypeError, match="unshard"):
            pickle.dumps(case.W)
    for same in copies:
        assert (type(same), same.shape, same.dtype) == (type(case.W), (5, 7), np.float32)
        assert_array_equal(case.dense(same), expected)


@each("weights", sharded=[False])
def test_nnz_is_that_of_each_matrix_of_a_stack(case):
    stack = jax.tree.map(lambda leaf: np.stack([leaf] * 3), case.W)
    assert_array_equal(stack.nnz, case.W.nnz)


@each("subscripts", sharded=[False])
def test_a_stack_is_not_taken_for_one_matrix(case):
    stack = jax.tree.map(lambda leaf: np.stack([leaf] * 3), case.W)
    for misuse in lambda: PRE @ stack, stack.to_dense, lambda: stack.update_on_pre(PRE, POST):
        with pytest.raises(ValueError, match=r"has shape \(3, "):
            misuse()


MISUSES = {
    "products": [
        lambda W: sm.events(POST) @ W,
        lambda W: W @ PRE,
        lambda W: W @ np.ones((2, 5, 7)),
        lambda W: np.array(list("abcde")) @ W,
    ],
    "weights": [
        lambda W: W.update_on_pre(PRE, POST > 0),
        lambda W: W.update_on_post(POST, sm.events(PRE)),
        lambda W: W.update_on_pre(POST, PRE),
        lambda W: W.update_on_post(POST, np.ones((5, 2))),
        lambda W: W.update_on_pre(PRE, POST, 1, 0),
        lambda W: W.update_on_pre(PRE, POST, state=9),
        lambda W: W.apply_on_post(PRE, lambda w, *_: w),
        lambda W: W.apply_on_pre(PRE, lambda *_: None),
        lambda W: W.apply_on_pre(PRE, lambda w, *_: w, post=PRE),
        lambda W: W.with_data(1e39),
        lambda W: W.with_data("a"),
    ],
    "insert": [
        lambda W: W.insert(0, 7, 1.0),
        lambda W: W.insert(0, 0, 1e39),
        lambda W: W.insert(0, [0, 1], [1.0, 2.0, 3.0]),
        lambda W: W.remove(0, 0, where=1),
    ],
}


@each(sharded=[True])
def test_sharded_matrices_refuse_what_whole_ones_do(case):
    lacks = {*case.kind.lacks, *["insert"] * (not hasattr(case.whole, "insert"))}
    for misuse in (misuse for need in MISUSES.keys() - lacks for misuse in MISUSES[need]):
        with pytest.raises((ValueError, IndexError)) as expected:
            misuse(case.whole)
        with pytest.raises(expected.type) as raised:
            misuse(case.W)
        assert str(raised.value) == str(expected.value)


@each("products")
def test_products(case):
    A = case.dense(case.whole)
    got = jax.jit(lambda W: (sm.events(PRE) @ W, W @ POST))(case.W)
    jax.tree.map(lambda *pair: assert_allclose(*pair, 1e-6), got, ((PRE > 0) @ A, A @ POST))


@pytest.mark.parametrize("case", [("sparse", False), ("dense", True)], indirect=True, ids=str)
def test_updates_and_rules_have_a_derivative_only_under_the_gate(case):
    gates = np.arange(5) % 2 == 0, np.arange(7) % 2 == 0

    def loss(*spikes):
        pre, post = (sm.events(x, grad_where=gate) for x, gate in zip(spikes, gates, strict=True))
        learnt = case.W.update_on_pre(pre, np.ones(7)).update_on_post(post, np.ones(5))
        learnt = learnt.apply_on_pre(pre, lambda w, *_: w + 1)
        return learnt.apply_on_post(post, lambda w, *_: w + 1).data.sum()

    present = case.dense(case.whole.with_data(1.0))
    for axis, gradient in enumerate(jit(jax.grad(loss, (0, 1)))(PRE, POST)):
        assert_array_equal(gradient, 2 * present.sum(1 - axis) * gates[axis])


@each("weights", sharded=[False])
def test_the_gradient_of_one_number_for_all_is_not_summed_in_16_bits(case):
    W = case.kind.make(sm.SparseMatrix.from_dense(np.ones((1, 1000)), dtype=jnp.bfloat16))
    gradient = jax.jit(jax.grad(lambda w: W.with_data(w).data.sum()))(jnp.bfloat16(1))
    assert gradient == 1000


def everything(case, W, i, pre, post):
    """The public surface of a matrix, with indices that are all valid."""
    results, lacks = [], case.kind.lacks
    if "products" not in lacks:

        def loss(pre, post):
            return (sm.events(pre) @ W + pre @ W).sum() + (W @ sm.events(post) + W @ post).sum()

        results += [jax.value_and_grad(loss, (0, 1))(pre, post), sm.events(pre > 0) @ W]
    if "weights" not in lacks:

        def learn(data, pre, post):
            learnt = W.with_data(data).update_on_pre(pre > 0, post).update_on_post(post, pre, 0)
            rule = on_weights(lambda w, pre, post: w * pre + post)
            learnt = learnt.apply_on_pre(pre, rule, pre=pre, post=post)
            learnt = learnt.apply_on_post(post > 0, rule, pre=pre, post=post)
            learnt = learnt.add_outer(sm.fire(pre), sm.fire(post)).add_outer(pre, post > 0)
            return learnt.update_on_pre(pre, post, 0, 1.5).data.sum()

        results += [jax.value_and_grad(learn, (0, 1, 2))(W.data, pre, post), W.nnz]
        results.append(W.with_data(pre[0]).data)
    if "subscripts" not in lacks and isinstance(W, sm.Matrix):
        V = copy.copy(W)
        V[i, :] = 2 * W[i, :] + W[i, :]
        V[:, i] += pre
        V[i, W[i, :].indices[0]] = W[i, 0]
        results += [V.to_dense(), W.has_synapse(i, np.arange(7)), W[i, :].sum(), W[:, i][i]]
        results += [W[i, :].to_dense().to_sparse().to_dense().values]
    if hasattr(case.whole, "insert"):
        V = copy.copy(W)
        V.insert(i, jnp.array([4, 4, 9]), pre[:3])
        V.remove(i, i, where=pre[0] > 0)
        V.prune(V.data > 1).follow(W.data)
        V.insert(i, jnp.array([4, 4, 9]), pre[:3], overwrite=False)
        results.append(V.data)
    return results


@each()
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_strict_promotion(case, x64):
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        jax.jit(partial(everything, case)).lower(case.W, np.int32(1), PRE, POST)


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_float64_says_what_it_needs_once_that_is_switched_off(name, sharded):
    with jax.enable_x64():
        kind, _, W = make(name, sharded, sm.SparseMatrix.from_dense(weights(), dtype=np.float64))
    calls = [] if "products" in kind.lacks else [lambda: jnp.asarray(PRE) @ W, lambda: W @ POST]
    if "weights" not in kind.lacks:
        calls += [lambda: W.update_on_pre(PRE, POST), lambda: W.update_on_post(POST, PRE, 0, 1)]
        calls.append(lambda: W.add_outer(PRE, POST))
        calls.append(lambda: W.apply_on_pre(PRE, on_weights(lambda w, *_: 2 * w)))
    if name == "delayed":
        calls += [lambda: W.deliver(W.queue(), PRE > 0), lambda: W.receive(W.queue())]
        calls.append(lambda: W.update_on_arrival(W.queue(), POST))
        calls.append(lambda: W.transmit(W.queue(), PRE > 0, lambda w, *_: (w, w)))
    for call in calls:
        with pytest.raises(ValueError, match="float64 weights need jax_enable_x64"):
            call()


@pytest.mark.slow
@each(sharded=[False])
def test_checkify_finds_nothing(case):
    checked = checkify.checkify(partial(everything, case), checkify.index_checks)
    quickly = {"xla_backend_optimization_level": 0}
    error, results = jax.jit(checked, compiler_options=quickly)(case.W, 1, PRE, POST)
    assert error.get() is None
    assert all(np.isfinite(result).all() for result in jax.tree.leaves(results))


@each("weights")
def test_a_missing_bound_is_no_infinity_to_debug_infs(case):
    def learn(data, low):
        W = case.W.with_data(data).update_on_pre(PRE, POST)
        return W.update_on_post(POST, PRE, w_min=low).data

    A, present = case.dense(case.whole), case.dense(case.whole.with_data(1.0)) != 0
    A = A + np.outer(PRE > 0, POST)
    expected = np.where(POST > 0, np.maximum(A + PRE[:, None], 0.25), A) * present
    with jax.debug_infs(), jax.debug_nans():
        data, _ = jax.vjp(learn, case.W.data, jnp.float32(0.25))
    assert_array_equal(case.dense(case.W.with_data(data)), expected)


@each("products", "weights", sharded=[False])
def test_eager_transformations_compile_once(case, compilations):
    def received(data, spikes):
        return sm.events(spikes) @ case.W.with_data(data).update_on_pre(spikes, POST)

    stack = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), case.W)
    for _ in range(2):
        compilations.clear()
        jax.vmap(lambda W: sm.events(PRE) @ W.update_on_pre(PRE, POST))(stack)
        jax.jacrev(received)(case.W.data, PRE)
    assert not compilations
