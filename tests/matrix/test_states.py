"""Named states. Here `tag` is -2 times the weight, and `count` numbers the pairs."""

import copy
import inspect
import pickle
import re
import warnings

import brainunit as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from matrix.kinds import KINDS, jit, weights
from matrix.test_behaviour import POST, PRE, each, make
from matrix.test_export import serialized
from test_docs import ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = weights()
COUNT = (2**24 + np.arange(A.size).reshape(A.shape)) * (A != 0)  # beyond a float32
MESH = jax.sharding.Mesh(jax.devices(), ("x",))


def named(name):
    W = make(name).W
    if name == "dense":
        return W.with_states(tag=-2 * A, count=COUNT)
    at, real = (np.asarray(W.rows), np.asarray(W.indices)), np.asarray(W.indices) >= 0
    return W.with_states(tag=-2 * A[at] * real, count=COUNT[at] * real)


def assert_states(W, tag=-2 * A, count=COUNT):
    W = W.unshard() if isinstance(W, sm.ShardedMatrix) else W
    assert W.states._fields[-2:] == ("tag", "count")
    assert W.states.count.dtype == np.int32
    assert_array_equal(W.to_scipy(state="tag").toarray(), tag)
    assert_array_equal(W.to_scipy(state="count").toarray(), count)


STORED = [name for name, kind in KINDS.items() if "weights" not in kind.lacks]
MATRICES = [name for name in STORED if name != "delayed"]


@pytest.mark.parametrize("name", STORED)
def test_they_follow_their_synapses(name, tmp_path):
    W = named(name)
    assert type(W) is type(make(name).W)
    assert "states=(tag, count)" in repr(W)
    assert_array_equal(W.states.weight, W.data)
    sm.save(path := tmp_path / "W", W)
    copies = [copy.deepcopy(W), pickle.loads(pickle.dumps(W)), sm.load(path), W.shard(MESH, "x")]
    copies += [sm.load_sharded(path, MESH, "x"), sm.load(path, dtype=np.float16)]
    copies += [W.to_sparse()] if name != "complex" else []
    for same in *copies, W.astype(np.float16), 2 * W + W:
        assert_states(same)
    assert_array_equal(pickle.loads(pickle.dumps(W.states)).count, W.states.count)
    assert jax.tree.structure(W.with_states(tag=None, count=None)) == jax.tree.structure(
        make(name).W
    )
    assert "['tag']" in "".join(jax.tree_util.keystr(k) for k, _ in jax.tree.leaves_with_path(W))


@pytest.mark.parametrize("name", MATRICES)
def test_slices_subscripts_and_conversions(name):
    W, key = named(name), np.s_[[3, 0, 3], ::-2]
    assert_states(W.T, -2 * A.T, COUNT.T)
    assert_states(W[key], -2 * A[key], COUNT[key])
    assert_array_equal(W[1:, :, "tag"].to_scipy().toarray(), -2 * A[1:])
    assert_states(
        sm.block([[W, W]]) if name != "complex" else W[:, [*range(7)] * 2],
        *(np.tile(x, 2) for x in (-2 * A, COUNT)),
    )
    if name != "complex":
        assert_states(sm.DynamicMatrix.from_sparse(W))
        assert_states(sm.ComplexMatrix.from_sparse(W, 3).with_num_states(2))
    (i, j), tag, count = np.argwhere(A)[0], -2 * A, COUNT.copy()
    assert W[i, j, "count"] == COUNT[i, j]
    W[i, j, "count"], count[i, j], W[i, j] = 5, 5, 9.0
    W.set_row(3, 2 * W.get_row(3, state="tag"), state="tag")
    tag[3] *= 2
    assert_states(W, tag, count)


@pytest.mark.parametrize("name", ["one-weight", "dense", "dynamic", "complex", "delayed"])
@pytest.mark.parametrize("sharded", [False, True])
def test_updates_and_rules(name, sharded):
    def step(W):
        W = W.update_on_post(POST, PRE, state="tag")
        return W.apply_on_pre(PRE, lambda s, *_: s._replace(count=s.count + (s.weight > 0)))

    W = named(name)
    learnt = jit(step)(given := W.shard(MESH, "x") if sharded else W)
    assert jax.tree.structure(learnt) == jax.tree.structure(given)  # One weight stays one.
    present = (A != 0) | (name == "dense")
    assert_states(
        learnt, np.outer(PRE, POST > 0) * present - 2 * A, COUNT + (PRE > 0)[:, None] * (A != 0)
    )


@pytest.mark.parametrize("how", ["eager", "jit", "sharded"])
def test_a_new_synapse_starts_at_0(how):
    (i, j), (k, m) = np.argwhere(A)[:2]

    def rewire(W):
        W.remove(i, j)
        W.insert(np.array([i, k]), np.array([j, m]), 3.0)
        W.insert(2, np.arange(7 if how == "eager" else 2), 1.0)  # Outside `jit`, the row grows.
        return W

    W = named("dynamic").with_states(tag=7.0)  # in the spare slots too
    W = rewire(W) if how == "eager" else jit(rewire)(W if how == "jit" else W.shard(MESH, "x"))
    kept = A != 0
    kept[i, j] = False
    assert_states(W, 7 * kept, COUNT * kept)
    if how == "eager":
        W.reserve(1)
        assert_states(W, 7 * kept, COUNT * kept)
        D = named("dense")
        D.remove(i, j)
        assert_states(D, -2 * A * kept, COUNT * kept)


def test_their_types():
    W = sm.SparseMatrix.from_dense(A, dtype=jnp.bfloat16)
    given = {"a": 1.0, "b": 1, "c": True, "d": np.ones(W.nnz, np.uint8), "e": np.float16(1)}
    expected = ["bfloat16", "bfloat16", "int32", "bool", "uint8", "float16"]
    for V in W.with_states(**given), jit(lambda given: W.with_states(**given))(given):
        assert [state.dtype.name for state in V.states] == expected
        assert_array_equal(np.float32(V.states[1:]), 1)


def test_entries_with_states():
    entries, states = ([1.0, 2, 3], [1, 0, 1], [2, 1, 0]), {"k": [7, 8, 9], "r": 0.5}
    W = sm.SparseMatrix.from_coo(*entries, (2, 3), states=states)
    assert np.array(W.states).tolist() == [[2, 3, 1], [8, 9, 7], [0.5] * 3]

    def make(x):
        return sm.DelayedMatrix.from_coo(x, [0] * 3, [1] * 3, [2, 0, 2], (1, 2), states={"x": -x})

    D = jit(make)(np.float32([1, 2, 3]))
    assert np.array([*D.states, D.delays]).tolist() == [[2, 1, 3], [-2, -1, -3], [0, 2, 2]]
    with pytest.raises(ValueError, match=r"the pair \(1, 2\) is repeated"):
        sm.SparseMatrix.from_coo(1.0, [0, 1, 1], [0, 2, 2], (2, 3), states=states)
    with pytest.raises(ValueError, match=r"the state k has shape \(3,\), expected \(1,\)"):
        sm.DelayedMatrix.from_coo(1.0, [0], [0], 0, (1, 1), states=states)


def test_whatever_drops_a_state_warns(tmp_path):
    W, S, C = named("sparse"), make("sparse").W, make("complex").W
    D = sm.DelayedMatrix.from_coo(1.0, [0, 0], [0, 0], [1, 2], (1, 1), states={"tag": 1})
    for drop, lost in [
        (lambda: sm.DynamicMatrix.from_sparse(C), "state1, state2"),
        (lambda: sm.ComplexMatrix.from_sparse(C, 3), "state1, state2"),
        (lambda: C.to_sparse(), "state1, state2"),
        (lambda: sm.block([[C]]), "state1, state2"),
        (lambda: sm.block([[W, S.with_states(count=1)]]), "state tag is"),
        (lambda: S + W, "tag, count"),
        (lambda: W + S[::-1], "tag, count"),
        (lambda: D.to_sparse(), "tag"),
        (lambda: sm.write_wmat(tmp_path / "W", W), "tag or count"),
    ]:
        with pytest.warns(UserWarning, match=lost) as caught:
            drop()
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(TypeError, match="with_states"):
        sm.ComplexMatrix.from_sparse(D, 2)
    assert C.to_sparse(state=0).states._fields == W.to_sparse(state=0).states._fields == ("weight",)
    sm.write_wmat(tmp_path / "W", W, state="tag")
    assert_array_equal(sm.read_wmat(tmp_path / "W").to_dense(), -2 * A)


def test_export():
    def step(W):
        W = W.apply_on_pre(PRE, lambda s, *_: s._replace(tag=s.weight))
        return W, W.states

    W, states = jax.export.deserialize(serialized(step, named("sparse"))).call(named("sparse"))
    assert_states(W, np.where(PRE[:, None] > 0, A, -2 * A))
    assert_array_equal(states.tag, W.states.tag)


@pytest.mark.parametrize("state", ["tag", "count"])
def test_the_monitor(state):
    W = named("dynamic")
    monitor = sm.ConnectionMonitor(W.with_states(tag=0.0, count=0), state=state)
    assert_states(jit(lambda W: monitor.record(1000, W))(W))
    assert_array_equal(np.nan_to_num(monitor.take_snapshot()), W.to_scipy(state=state).toarray())


def rule(function):
    return lambda W: W.apply_on_pre(PRE, lambda s, *_: function(s))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda W: W.to_dense(state="tga"), "no state 'tga': the matrix has weight, tag, count"),
        (lambda W: W.with_states(x=None), "no state 'x'"),
        (lambda W: W.with_states(x=[1, 2]), r"the state x has shape \(2,\), expected \(\d+,\)"),
        (lambda W: W.with_states(x=2**31), "holds 2147483648, which is out of range for int32"),
        (lambda W: W.with_states(x=1 * u.mV), "the state x has unit mV"),
        (lambda W: W.with_states(state1=0), "cannot be called 'state1'"),
        (lambda W: W.with_states(**{"a b": 0}), "expected a Python identifier"),
        (lambda W: W.set_row(0, 0.5, state="count"), "float64, expected integers"),
        (lambda W: W.update_on_pre(PRE, POST, state="count"), "the state count is int32"),
        (rule(lambda s: s._replace(count=s.tag)), "state count of the rule's result .* integers"),
        (rule(lambda s: s[:2]), "returned 2 values, expected .* 3 states: weight, tag, count"),
        (rule(lambda s: s.weight), "returned one array, expected a tuple of 3"),
        (rule(lambda s: s._replace(tag=s.tag * u.mV)), "state tag of .* has unit mV"),
    ],
)
def test_misuses(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(named("sparse"))


@each()
def test_the_manual_says_what_each_class_offers(case):
    page = (ROOT / "docs/matrices.md").read_text()
    table = re.search(r"^\| member \|.*?\n\n", page, re.M | re.S)[0].strip().splitlines()
    heads, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
    column = heads.index(type(case.whole).__name__.removesuffix("Matrix").lower())
    listed = set()
    for row in rows:
        offered = bool(row[column]) and (case.W is case.whole or bool(row[-1]))
        for member in re.findall(r"`(\w+)`", row[0]):
            listed.add(member)
            if not (member.endswith("_state_vector") and case.W is not case.whole):
                assert hasattr(case.W, member) == offered, member
    with warnings.catch_warnings(action="error"):
        members = {name for name, _ in inspect.getmembers(case.W) if not name.startswith("_")}
    assert not {name for name in members - listed if not re.match("from_|tree_|unshard", name)}


def test_a_python_number_keeps_the_type_of_a_state_that_exists():
    W = sm.SparseMatrix.from_dense(np.eye(2), dtype=jnp.bfloat16)
    types = {"seen": np.float32, "trace": jnp.bfloat16, "count": np.uint8, "tagged": np.bool_}
    W = W.with_states(**{name: np.ones(2, dtype) for name, dtype in types.items()})
    for zero in 0, 0.0, False, [0, 0]:
        states = W.with_states(**dict.fromkeys(types, zero)).states
        assert [x.dtype for x in states[1:]] == list(types.values())
        assert not np.any(np.float32(states[1:]))
    assert W.with_states(seen=257.0).states.seen[0] == 257
    assert jax.jit(lambda x: W.with_states(seen=x))(1).states.seen.dtype == np.float32
    assert W.with_states(seen=np.int8(1)).states.seen.dtype == np.int8
    # What a state cannot hold is not rounded, and takes the type that a new state would.
    for name, number, dtype in ("count", 0.5, W.dtype), ("count", 256, "i4"), ("tagged", 2, "i4"):
        state = getattr(W.with_states(**{name: number}).states, name)
        assert (state[0], state.dtype) == (number, dtype)
    assert jax.jit(lambda x: W.with_states(count=x))(0.5).states.count[0] == 0.5
    assert jax.jit(lambda x: W.with_states(count=x))(7).states.count.dtype == np.uint8


def numbered_twin(W):
    W = sm.ComplexMatrix.from_sparse(W, 2)
    W.set_state_vector(1, W.data)
    return W


def sharded_twin(W):
    W = W.shard(jax.sharding.Mesh(jax.devices()[:1], ("x",)), "x")
    return W.with_states(start=W.data)


TWINS = {
    "weights": lambda W: W.with_states(start=W.data),
    "two states": lambda W: W.with_states(a=(x := W.data + 1), b=jax.device_put(x)),
    "indices": lambda W: W.with_states(column=W.indices),
    "back": lambda W: (V := W.with_states(start=W.data + 1)).with_data(V.states.start),
    "jit": jax.jit(lambda W: W.with_states(start=W.data)),
    "rule": lambda W: W.with_states(a=0.0).apply_on_pre(np.ones(3), lambda s, *_: (s.a, s.a)),
    "numbered": numbered_twin,
    "sharded": sharded_twin,
    "delays": lambda W: sm.LearnableDelays(W, W.data, longest=2),
}


@pytest.mark.parametrize("make", TWINS.values(), ids=TWINS)
def test_a_matrix_that_was_given_one_array_twice_can_be_donated(make):
    W = make(sm.SparseMatrix.from_dense(np.eye(3)))
    expected = [2 * np.array(leaf) for leaf in jax.tree.leaves(W)]
    doubled = jax.jit(lambda W: [2 * leaf for leaf in jax.tree.leaves(W)], donate_argnums=0)(W)
    jax.tree.map(np.testing.assert_array_equal, doubled, expected)


@pytest.mark.parametrize(
    "rule",
    [
        lambda w, _, y: w + 1,
        lambda w, _, y: 0.5 * w,
        lambda w, _, y: 2 * w,
        lambda w, _, y: y * w,
        lambda w, _, y: jnp.clip(w, 0, 1),
        lambda w, _, y: w.astype(float),
        lambda w, _, y: y,
    ],
)
def test_a_rule_of_the_weight_alone_is_told_that_it_gets_the_states(rule):
    W = sm.SparseMatrix.from_dense(np.eye(2))
    for V, advice in (
        (W.with_states(k=0), "s.weight"),
        (sm.ComplexMatrix.from_sparse(W, 2), "tuple"),
    ):
        with pytest.raises(Exception, match=f"the rule gets all of them.*{advice}"):
            V.apply_on_pre(np.ones(2), rule, post=np.ones(2))
