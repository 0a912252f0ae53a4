"""`add_outer` beside dense algebra."""

import brainunit as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from cuda.emulator import has_gpu
from matrix.kinds import KINDS, jit
from matrix.test_behaviour import POST, PRE, each, make
from ops.model import assert_close, heaviside, operand, passes_in_loops
from spikemat._ops import outer

pytestmark = pytest.mark.operators

FORMS = {
    "numbers": (lambda x: x, lambda x: x),
    "booleans": (lambda x: x > 0, lambda x: np.float32(x > 0)),
    "events": (sm.events, lambda x: np.float32(x > 0)),
}
"""How a side is given, and the numbers that it stands for."""


def sides(shape, batch=(3,), active=(0.7, 0.7)):
    return [operand((*batch, n), *rest) for n, *rest in zip(shape, active, (1, 2), strict=True)]


def dense_sum(pre, post):
    return pre.reshape(-1, pre.shape[-1]).T @ post.reshape(-1, post.shape[-1])


def synapses(case):
    """How many each pair has."""
    return case.dense(case.whole.with_data(1.0))


def at_slots(W, dense):
    """A dense array's element for each slot, and 0 for a spare one."""
    if isinstance(W, sm.DenseMatrix):
        return dense
    return (W.indices >= 0) * dense[np.asarray(W.rows), np.asarray(W.indices)]


@each("weights")
def test_every_kind_takes_numbers_and_events_on_either_side(case):
    pre, post = sides((5, 7), (2, 3))
    pairs = [("numbers", "numbers"), ("events", "numbers"), ("numbers", "booleans")]
    pairs += [("booleans", "events")]

    def add(W, pre, post):
        return [W.add_outer(FORMS[a][0](pre), FORMS[b][0](post)) for a, b in pairs]

    for (a, b), got in zip(pairs, jit(add)(case.W, pre, post), strict=True):
        term = dense_sum(FORMS[a][1](pre), FORMS[b][1](post))
        assert_array_equal(case.dense(got), case.dense(case.whole) + synapses(case) * term)


@pytest.mark.parametrize("case", [("dynamic", False), ("delayed", True)], indirect=True, ids=str)
def test_outside_jit_a_named_state_takes_one_sample_or_none(case):
    W = case.W.with_states(gradient=1.0).add_outer(PRE.tolist(), POST > 0, state="gradient")
    W = W.add_outer(jnp.ones((0, 5)), sm.events(jnp.ones((0, 7))), state="gradient")
    gradient = case.dense(case.W.with_data(W.states.gradient))
    assert_array_equal(gradient, synapses(case) * (1 + np.outer(PRE, POST > 0)))
    assert_array_equal(W.data, case.W.data)


def network(name, shape, p, dtype=np.float32):
    A = np.random.default_rng(0).random(shape, np.float32) < p
    return KINDS[name].make(sm.SparseMatrix.from_dense(A, dtype=dtype))


@pytest.mark.parametrize("name", ["sparse", "dynamic", "dense"])
@pytest.mark.parametrize("samples", [1, 19])
def test_it_starts_from_either_side(name, samples):
    """The rows are long enough for zeros in `post` to pay, and to be taken eight at a time."""
    W, add = network(name, (100, 150), 0.6), jit(lambda W, pre, post: W.add_outer(pre, post).data)
    for active in (1, 1), (0.02, 1), (1, 0.02), (0, 1), (1, 0):
        pre, post = sides(W.shape, (samples,), active)
        for given, numbers in FORMS["numbers"], FORMS["booleans"]:
            expected = W.data + at_slots(W, dense_sum(numbers(pre), post))
            assert_array_equal(add(W, given(pre), post), expected)


@pytest.mark.parametrize("name", ["sparse", "dense"])
def test_what_is_not_finite_does_not_depend_on_the_side_that_it_starts_from(name):
    W = network(name, (100, 150), 0.6)
    pre, post = np.ones(100, np.float32), np.zeros(150, np.float32)
    pre[0], post[1] = 0, np.inf
    term = np.where(pre[:, None] == 0, 0, post)
    assert_array_equal(W.add_outer(pre, post).data, W.data + at_slots(W, term))
    pre[:2], post[1] = (1, np.inf), 1
    assert_array_equal(
        np.isnan(W.add_outer(pre, post).to_dense()[1, 2:]),
        W.to_dense()[1, 2:] + (name == "dense") > 0,
    )
    silent = W.add_outer(pre, np.zeros(150, bool))
    assert_array_equal(silent.data, W.data)


@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16, np.float64])
@pytest.mark.parametrize("name", ["sparse", "dense"])
def test_other_types(name, dtype):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        W = network(name, (40, 150), 0.6, dtype)
        for active in (1, 1), (1, 0.002):
            pre, post = sides(W.shape, (40,), active)
            expected = np.float64(W.data) + at_slots(jax.device_get(W), dense_sum(pre, post))
            got = W.add_outer(jnp.asarray(pre), jnp.asarray(post)).data
            # The kernels round once. A matmul's sum is rounded, and then so is the total.
            margin = 8 * float(jnp.finfo(dtype).eps) * (name == "dense")
            assert got.dtype == dtype
            assert_allclose(np.float64(got), np.float64(expected.astype(dtype)), 0, margin)


@pytest.mark.parametrize("name", ["sparse", "dynamic", "dense"])
def test_in_plain_xla(name):
    W, (pre, post) = make(name).W, sides((5, 7))
    for a, b in ("numbers", "numbers"), ("numbers", "events"):
        given = outer.checked(W.shape, FORMS[a][0](pre), FORMS[b][0](post), None, W.dtype)
        got = outer.added(W._pattern(), W.data, *given, backend="jax")
        assert_array_equal(got, W.data + at_slots(W, dense_sum(pre, FORMS[b][1](post))))


GATED = {
    "numbers": (lambda x: x, lambda x: x),
    "events": (sm.events, heaviside),
    "gated": (
        lambda x: sm.events(x, grad_where=x > -0.5),
        lambda x: heaviside(jnp.where(x > -0.5, x, jax.lax.stop_gradient(x))),
    ),
    "fire": (lambda x: sm.fire(1.5 * x), lambda x: sm.fire(1.5 * x).spikes),
}


@pytest.mark.parametrize(
    ("case", "a", "b"),
    [
        (("sparse", False), "numbers", "numbers"),
        (("rows-only", False), "numbers", "gated"),
        (("dynamic", False), "gated", "gated"),
        (("dense", False), "fire", "events"),
        (("sparse", True), "numbers", "fire"),
        (("dense", True), "gated", "numbers"),
    ],
    indirect=["case"],
    ids=str,
)
def test_derivatives_through_a_scan(case, a, b):
    start, present, values = case.dense(case.whole), synapses(case), (0.5, *sides((5, 7), (2, 3)))

    def ours(scale, *inputs):
        def step(W, x):
            W = W.add_outer(GATED[a][0](x[0]), GATED[b][0](x[1]))
            return W, jnp.sin(PRE @ W)

        return jax.lax.scan(step, case.W * scale, inputs)[1].sum()

    def theirs(scale, *inputs):
        def step(A, x):
            A += present * dense_sum(GATED[a][1](x[0]), GATED[b][1](x[1]))
            return A, jnp.sin(PRE @ A)

        return jax.lax.scan(step, start * scale, inputs)[1].sum()

    def derivatives(loss):
        return jit(lambda *at: jax.jvp(jax.value_and_grad(loss, (0, 1, 2)), at, at))(*values)

    assert_close(derivatives(ours), derivatives(theirs))


def test_the_gradient_in_the_state_alone():
    W = make("sparse").W
    gradient = jax.grad(lambda w: (W.with_data(w).add_outer(PRE, POST).data ** 2).sum())(W.data)
    assert_close(gradient, 2 * (W.data + at_slots(W, np.outer(PRE, POST))))


@pytest.mark.parametrize(
    "case", [("sparse", False), ("dense", False), ("dynamic", True)], indirect=True, ids=str
)
def test_vmap_over_any_argument(case):
    scales, (pre, post) = np.float32([1, 2]), sides((5, 7), (2, 3))

    def add(scale, pre, post):
        return (case.W * scale).add_outer(sm.fire(pre), post).data

    everything = [(0, 0, 0), (0, None, None), (None, 1, None), (None, None, 2)]
    for axes in everything:
        given = [
            x[0] if k is None else np.moveaxis(x, 0, k)
            for x, k in zip((scales, pre, post), axes, strict=True)
        ]
        scale, x, y = (
            x[int(k is not None)] for x, k in zip((scales, pre, post), axes, strict=True)
        )
        expected = scale * case.dense(case.whole) + synapses(case) * dense_sum(np.float32(x > 0), y)
        assert_array_equal(
            case.dense(case.W.with_data(jit(jax.vmap(add, axes))(*given)[1])), expected
        )


def test_vmap_over_matrices_with_different_synapses():
    both = [make("dynamic").W, make("dynamic").W]
    both[1].insert(2, 4, 1.0)
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)
    got = jit(jax.vmap(lambda W: W.add_outer(PRE, POST).data))(stack)
    assert_array_equal(got, [W.data + at_slots(W, np.outer(PRE, POST)) for W in both])


@pytest.mark.parametrize(
    ("name", "how"),
    [(name, "plain") for name in ("sparse", "dynamic", "dense", "sharded")]
    + [("sparse", how) for how in ("jit", "vmap", "jvp")],
)
def test_a_step_that_also_reads_the_state_holds_no_copy(name, how):
    W = network(name.replace("sharded", "sparse"), (23, 29), 0.5)
    W = W.shard(jax.sharding.Mesh(jax.devices(), ("x",)), "x") if name == "sharded" else W

    def add(W, pre, post):
        return W.add_outer(pre, post)

    def run(w, inputs):
        def step(W, x):
            received = sm.events(x[0]) @ W
            return (jax.jit(add) if how == "jit" else add)(W, *x), received

        learnt, received = jax.lax.scan(step, W.with_data(w), inputs)
        return learnt.data, received

    function = {
        "vmap": lambda w, inputs: jax.vmap(run, (0, None))(jnp.stack([w, -w]), inputs),
        "jvp": lambda *values: jax.jvp(run, values, values),
    }.get(how, run)
    program = jit(function).lower(W.data, sides(W.shape, (4, 3))).compile()
    passes = passes_in_loops(program, W.data.addressable_shards[0].data.shape)
    if name == "dense" and has_gpu():  # There a batch of numbers is added by a matmul.
        passes = [line for line in passes if " copy(" in line]
    assert not passes


def test_units():
    W, (pre, post) = make("sparse").W, sides((5, 7))
    G = (W * u.nS).with_states(tag=0.0)
    for given, term in [
        ((pre * u.nA, post / u.mV), 1000 * dense_sum(pre, post)),
        ((pre * u.uS, post > 0), 1000 * dense_sum(pre, np.float32(post > 0))),
        ((sm.events(pre), post * u.nS), dense_sum(np.float32(pre > 0), post)),
    ]:
        assert_close(G.add_outer(*given).data.to_decimal(u.nS), W.data + at_slots(W, term))
    assert_close(G.add_outer(pre, post, state="tag").states.tag, at_slots(W, dense_sum(pre, post)))
    for misuse in lambda: G.add_outer(pre, post), lambda: W.add_outer(pre * u.mV, post):
        with pytest.raises(ValueError, match="pre times post has unit"):
            misuse()


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize(
    ("pre", "post", "state", "message"),
    [
        (POST, POST, 0, r"pre has shape \(7,\), expected \(5,\): one for each row"),
        (PRE, PRE > 0, 0, r"post has shape \(5,\), expected \(7,\): one for each column"),
        (np.ones((2, 5)), POST, 0, r"expected \(2, 7\): the same samples as pre"),
        (1.0, POST, 0, r"pre has shape \(\), expected an axis of neurons"),
        (PRE, POST * 1j, 0, "post has dtype complex64, expected real numbers"),
        (PRE, POST, "count", "the state count is int32, expected floats"),
        (PRE, POST, "tag", "there is no state 'tag'"),
    ],
)
def test_misuse(sharded, pre, post, state, message):
    with pytest.raises(ValueError, match=message):
        make("sparse", sharded).W.with_states(count=0).add_outer(pre, post, state=state)
