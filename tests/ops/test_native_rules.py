"""The CPU's programs for rules, against the same rules in plain JAX."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spikemat as sm
from ops.model import Synapses, operand, passes_in_loops
from spikemat._ops.pattern import Pattern
from spikemat._ops.rule import apply

ROUNDS = int(os.environ.get("SPIKEMAT_TEST_ROUNDS", "2"))
FLOATS = "float32", "float64", "float16", "bfloat16"
INTEGERS = "int32", "int64", "uint32", "int16", "uint16", "int8", "uint8"


def run(rule, states, pre=None, post=None, *, native=True):
    """The rule on every synapse of a dense matrix, and the same under `vmap`."""
    shape = states[0].shape

    def ours(states, pre, post):
        spikes = np.ones(shape[0], bool)
        return apply(Pattern("dense", shape, ()), states, spikes, rule, pre, post, by_column=False)

    lowered = jax.jit(ours).lower(states, pre, post)
    assert ("spikemat_rule" in lowered.as_text()) == native
    plain = jax.vmap(jax.vmap(rule, (0, None, 0)), (0, 0, None))
    return lowered.compile()(states, pre, post), jax.jit(plain)(states, pre, post)


def compare(ours, theirs, names, ulps=0):
    for name, a, b in zip(names, ours, theirs, strict=True):
        assert a.dtype == b.dtype, name
        if jnp.issubdtype(a.dtype, jnp.floating):
            info = jnp.finfo(a.dtype)
            close = {"rtol": ulps * float(info.eps), "atol": 2 * float(info.tiny)}
            np.testing.assert_allclose(np.float64(a), np.float64(b), **close, err_msg=name)
        else:
            np.testing.assert_array_equal(a, b, name)


def odd_numbers(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        info = np.iinfo(dtype)
        some = np.array([0, 1, -1, 2, -7, 5, 31, 32, 64, 100, 30_001]).astype(dtype)
        return np.append(some, np.array([info.min, info.max], dtype))
    some = np.array([0, 1e-9, 0.3, 0.5, 1, 1.5, 2.5, 3, 9.7, 87, 88.5, 300, 6e4, 2.0**31, np.inf])
    with np.errstate(over="ignore"):
        return np.concatenate([some, -some, [np.nan]]).astype(jnp.dtype(dtype))


EXACT = {
    "any": [lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge],
    "number": [lax.add, lax.sub, lax.mul, lax.rem, jnp.negative, jnp.abs, jnp.sign, jnp.square],
    "bits": [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, jnp.invert],
    "word": [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic],
    "integer": [lax.div, jnp.floor_divide, jnp.mod],
    "float": [jnp.floor, jnp.ceil, jnp.rint, lax.round, jnp.isfinite, jnp.isnan, jax.nn.relu],
}
CLOSE = [lax.div, lax.pow, lax.atan2, jnp.sqrt, lax.rsqrt, jnp.exp, jnp.expm1, jnp.log, jnp.log1p]
CLOSE += [jnp.tanh, jax.nn.sigmoid, jnp.sin, jnp.cos, jnp.tan, jnp.reciprocal, jax.nn.softplus]
BINARY = {lax.pow, lax.atan2, lax.add, lax.sub, lax.mul, lax.rem, *EXACT["any"], *EXACT["word"]}
BINARY |= {*EXACT["bits"][:3], *EXACT["integer"]}


@pytest.mark.parametrize("dtype", [*FLOATS, *INTEGERS[:3], "int16", "uint8", "bool"])
def test_each_operation_on_each_pair_of_odd_numbers(dtype):
    kinds = {
        "any": True,
        "number": dtype != "bool",
        "bits": dtype not in FLOATS,
        "word": dtype in INTEGERS[:3],
        "integer": dtype in INTEGERS,
        "float": dtype in FLOATS,
    }
    exact = [function for kind, holds in kinds.items() if holds for function in EXACT[kind]]
    types = [*FLOATS, *INTEGERS, "bool"]
    functions = [*exact, *(partial(lax.convert_element_type, new_dtype=t) for t in types)]
    count, functions = len(functions), functions + CLOSE * (dtype in FLOATS)

    def rule(_, a, b):
        return tuple(f(a, b) if f in BINARY else f(a) for f in functions)

    with jax.enable_x64():
        x = jnp.asarray(odd_numbers(dtype))
        results = jax.eval_shape(rule, None, x[0], x[0])
        ours, theirs = run(rule, tuple(np.zeros((x.size,) * 2, r.dtype) for r in results), x, x)
        names = list(map(str, functions))
        compare(ours[:count], theirs[:count], names[:count])
        compare(ours[count:], theirs[count:], names[count:], ulps=8)


def random_rule(rng, table):
    """Its numbers are small multiples of 1/8, so that no rounding can tip a comparison."""

    def small(x):
        return jnp.floor(jnp.clip(x, -20, 20) * 8) / 8

    moves = [
        lambda a, b, k, v: a + b,
        lambda a, b, k, v: a * b - 0.25,
        lambda a, b, k, v: (a**2 - b**3) / 4,
        lambda a, b, k, v: jnp.where((a > b) | (k == 2), k, b),
        lambda a, b, k, v: lax.cond(a <= b, lambda: (a, v[0]), lambda: (b, a))[1],
        lambda a, b, k, v: lax.switch(k, [jnp.negative, jnp.abs, lambda x: x + b], a),
        lambda a, b, k, v: jax.jit(lambda x, _: x)(a, b),
        lambda a, b, k, v: jax.checkpoint(jnp.maximum)(a, lax.stop_gradient(b)),
        lambda a, b, k, v: lax.clamp(-1.0, a, 2.5),
        lambda a, b, k, v: v[k] + v[-1],
        lambda a, b, k, v: (v * a)[::-1][k],
        lambda a, b, k, v: v[1:].sum() + jnp.stack([a, b]).max(),
        lambda a, b, k, v: v @ jnp.array([a, 1.0, b]),
        lambda a, b, k, v: jnp.outer(v, jnp.arange(2.0)).T.reshape(2, 3).min(axis=0)[k],
        lambda a, b, k, v: jnp.concatenate(jnp.split(v, [1])[::-1])[0] + sum(v),
        lambda a, b, k, v: table[k, 1] + table[2, -k],
        lambda a, b, k, v: table.at[k, 2].get(mode="fill", fill_value=3) + table[k][69],
        lambda a, b, k, v: jnp.take(table[0], 40 * k, mode="clip"),
        lambda a, b, k, v: lax.dynamic_slice(table, (k, 30 * k), (2, 2)).sum(),
        lambda a, b, k, v: a + jnp.sort(table[1])[7] + table.sum(),
        lambda a, b, k, v: jnp.any(v > a) + jnp.all(v < b) * 2.0,
    ]
    plan = np.c_[rng.permutation(len(moves)), rng.integers(0, 1 << 30, (len(moves), 4))]
    ends = rng.integers(0, 1 << 30, 2)

    def rule(states, pre, post):
        floats = [states[0], states[1], pre["x"], post[1], table[0, 0], jnp.float32(1.5)]
        integers, vectors = [states[2], pre["k"]], [post, pre["v"][1]]
        for move, a, b, k, v in plan:
            given = [pool[n % len(pool)] for pool, n in ((floats, a), (floats, b), (integers, k))]
            floats.append(small(moves[move](*given, vectors[v % 2])))
            integers.append(floats[-1].astype(np.int32) % 9 - 4)
        total = sum(floats[6:])
        return total, floats[ends[0] % len(floats)], integers[ends[1] % len(integers)]

    return rule


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_random_rules(seed):
    rng = np.random.default_rng(seed)

    def eighths(*shape):
        return jnp.asarray(rng.integers(-24, 24, shape) / 8, np.float32)

    def integers(*shape):
        return jnp.asarray(rng.integers(-5, 6, shape), np.int32)

    pre = {"x": eighths(9), "k": integers(9), "v": eighths(9, 2, 3)}
    states = eighths(9, 41), eighths(9, 41), integers(9, 41)
    compare(*run(random_rule(rng, eighths(4, 70)), states, pre, eighths(41, 3)), "abk")


@pytest.mark.parametrize("impl", ["threefry2x32", "philox4x32"])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_rule_draws_what_jax_does(make, impl):
    def rule(_, key, j):
        first, second = jax.random.split(jax.random.fold_in(key, j))
        coins = jax.random.bernoulli(jax.random.fold_in(shared, j), 0.3, (3,))
        return jax.random.uniform(first), jax.random.randint(second, (), -3, 900), coins[2]

    states = tuple(np.zeros((3, 40), t) for t in ("float32", "int32", "bool"))
    with jax.default_prng_impl(impl):
        shared, keys = make(1), jax.random.split(make(0), 3)
        compare(*run(rule, states, keys, np.arange(40), native=impl == "threefry2x32"), "uib")


def test_what_the_kernel_lacks_runs_in_xla():
    def rule(states, pre, _):
        return (lax.while_loop(lambda w: w < 5, lambda w: w + 1 + abs(pre), states[0]),)

    compare(*run(rule, (operand((3, 4)),), operand(3), native=False), "w")


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize(
    ("layout", "native"),
    [("indexed", True), ("csr", True), ("dynamic", True), ("dense", True), ("indexed", False)],
)
def test_any_layout_with_any_number_of_synapses(layout, native, by_column):
    s = Synapses.random((500, 400), 60_000)
    keep = s.col % (1 + s.row % 50) == 0  # Some rows are long, and some short.
    arrays = s.data[keep], s.row[keep], s.col[keep], s.shape
    W = sm.SparseMatrix.from_coo(*arrays, column_access=layout == "indexed")
    A, pre, post = np.asarray(W.to_dense()), operand(500, 1), operand(400, 1)
    present = np.asarray(W.with_data(1).to_dense()) > 0 if layout != "dense" else True
    W = {"dynamic": sm.DynamicMatrix.from_sparse, "dense": lambda _: sm.DenseMatrix(A)}.get(
        layout, lambda W: W
    )(W)

    def rule(w, x, y):
        return 2 * w + x - y + (0 if native else lax.erf(w - w))

    @jax.jit
    def learn(W, spikes):
        method = W.apply_on_post if by_column else W.apply_on_pre
        return method(spikes, rule, pre=pre, post=post).to_dense()

    for active in 0, 0.02, 1:
        spikes = np.random.default_rng(0).random(s.shape[by_column]) < active
        fired = present & (spikes[None] if by_column else spikes[:, None])
        expected = np.where(fired, 2 * A + pre[:, None] - post[None], A)
        np.testing.assert_allclose(learn(W, spikes), expected, atol=1e-5)


def test_a_rule_sees_the_old_values_of_a_state_that_it_closes_over():
    W = sm.SparseMatrix.from_coo(np.arange(600.0), np.arange(600), np.arange(600), (600, 600))

    def reverse(W):
        return W.apply_on_pre(np.ones(600, bool), lambda w, i, _: W.data[~i], pre=np.arange(600))

    got = jax.jit(reverse, donate_argnums=0)(W).data
    np.testing.assert_array_equal(got, np.arange(600)[::-1])


def test_members_share_what_vmap_leaves_alone():
    W = sm.SparseMatrix.from_dense(np.ones((5, 4))).with_states(k=np.arange(20, dtype=np.int32))
    spikes, rates, posts = np.arange(5) != 1, np.float32([1, 2, 3]), operand((2, 4), 1)

    def learn(rate, post):
        return W.apply_on_pre(spikes, lambda s, _, y: (rate * s.k + y, s.k), post=post).data

    got = jax.jit(jax.vmap(jax.vmap(learn, (None, 0)), (0, None)))(rates, posts)
    new = rates[:, None, None, None] * np.arange(20).reshape(5, 4) + posts[:, None]
    np.testing.assert_allclose(got, np.where(spikes[:, None], new, 1).reshape(3, 2, 20), 1e-6)


def test_a_state_that_one_rule_reads_and_another_changes_is_not_copied():
    W = sm.SparseMatrix.from_dense(np.ones((7, 11))).with_states(c=1.0)

    def step(W, spikes):
        W = W.apply_on_pre(spikes, lambda s, *_: s._replace(weight=s.weight + s.c))
        W = W.apply_on_pre(~spikes, lambda s, *_: s._replace(c=2 * s.c))
        return W.update_on_pre(spikes, np.ones(11), state="c"), None

    spikes = np.array([[False] * 7, [True] * 7, [True] * 7])
    program = jax.jit(partial(lax.scan, step)).lower(W, spikes).compile()
    assert not passes_in_loops(program, (77,))
    assert [set(x.tolist()) for x in program(W, spikes)[0].states] == [{6}, {4}]
