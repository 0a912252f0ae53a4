"""Random nests of JAX's transformations around products, delays and rules, beside a dense twin.

The twin is the same nest in plain JAX, which the rewrite of `scan` never sees. Both give a value
and its first and second derivatives, in float64 so that no rounding moves a spike.
"""

import random
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm

N, LONGEST = 5, 2
ROWS, COLUMNS = np.nonzero(np.random.default_rng(0).random((N, N)) < 0.5)
DELAYS = ROWS % (LONGEST + 1)  # so that a DelayedMatrix keeps the order of the entries
GATE = np.arange(N) % 3 > 0


class State(NamedTuple):
    x: list
    """A vector that gives the spikes, and two that gather input."""
    plastic: Any
    queue: Any


def rule(w, pre, post):
    return 0.9 * w + pre * jnp.sin(w) - 0.1 * post


class Ours:
    def __init__(self):
        ones = np.ones(len(ROWS))
        self.W = sm.SparseMatrix.from_coo(ones, ROWS, COLUMNS, (N, N))
        self.D = sm.DelayedMatrix.from_coo(ones, ROWS, COLUMNS, DELAYS, (N, N))
        self.queue = self.D.queue(dtype=float)

    def events(self, x, gated):
        return sm.events(x, grad_where=GATE if gated else None)

    def matrix(self, w, dense):
        return Twin().matrix(w, dense) if dense else self.W.with_data(w)

    def deliver(self, w, queue, spikes):
        return self.D.with_data(w).deliver(queue, spikes)

    def update(self, w, spikes, trace):
        return self.W.with_data(w).update_on_post(spikes, trace).data

    def apply(self, w, spikes, x):
        return self.W.with_data(w).apply_on_pre(spikes, rule, pre=x, post=x).data


class Twin:
    queue = np.zeros((LONGEST, N))

    def events(self, x, gated):
        return (x > 0) + (x - jax.lax.stop_gradient(x)) * (GATE if gated else 1)

    def matrix(self, w, dense):
        return jnp.zeros((N, N)).at[ROWS, COLUMNS].set(w)

    def deliver(self, w, queue, spikes):
        recent = jnp.concatenate([spikes[None], queue])
        return recent[:-1], jnp.zeros(N).at[COLUMNS].add(w * recent[DELAYS, ROWS])

    def update(self, w, spikes, trace):
        return w + spikes[COLUMNS] * trace[ROWS]

    def apply(self, w, spikes, x):
        return w + spikes[ROWS] * (rule(w, x[ROWS], x[COLUMNS]) - w)


def leaf(rng, library, weights, state):
    x, plastic, queue = list(state.x), state.plastic, state.queue
    spikes = library.events(jnp.sin(7 * x[0]) + 0.1, rng.random() < 0.5)
    w = rng.choice([*weights, *weights, plastic])
    kind = rng.choice(["push", "pull", "deliver", "deliver", "update", "apply"])
    for k in rng.choice([[1], [2], [1, 2], [1, 2]]) if kind in ("push", "pull", "deliver") else ():
        if kind == "deliver":
            queue, received = library.deliver(w, queue, spikes)
        else:
            matrix = library.matrix(w, rng.random() < 0.3)
            received = spikes @ matrix if kind == "push" else matrix @ spikes
        x[k] += received
    if kind in ("update", "apply"):
        plastic = getattr(library, kind)(plastic, spikes, jnp.sin(x[0]))
    return State(x, plastic, queue)


def merge(state):
    """The two totals meet in one sum, and start again from values that are not 0."""
    x = jnp.sin(state.x[0] + (state.x[1] + state.x[2]) / 4)
    return state._replace(x=[x, 0.3 * x, -0.5 * x])


def repeat(f, weights, state):
    return jax.lax.scan(lambda state, _: (f(weights, state), None), state, length=2)[0]


def branch(f, weights, state):
    return jax.lax.cond(state.x[0][0] > -0.3, f, lambda _, state: state, weights, state)


def on_this_platform(f, weights, state):
    return jax.lax.platform_dependent(weights, state, tpu=lambda _, state: state, default=f)


def twice_by_while(f, weights, state):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, f(weights, c[1])), (0, state)
    )[1]


def batched(f, weights, state, shares=True):
    """Two samples, which may share the plastic weights and the queue."""
    rest = state[1:] if shares else jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state[1:])
    both = State([jnp.stack([x, -x]) for x in state.x], *rest)
    x, *rest = jax.vmap(f, (None, State(0, None, None) if shares else 0))(weights, both)
    return State([x.mean(0) for x in x], *jax.tree.map(lambda leaf: leaf[0], rest))


def with_own_vjp(f, weights, state):
    wrapped = jax.custom_vjp(f)
    wrapped.defvjp(lambda *given: (f(*given), given), lambda given, y: jax.vjp(f, *given)[1](y))
    return wrapped(weights, state)


def called(wrap):
    return lambda f, weights, state: wrap(f)(weights, state)


WRAPPERS = [
    *[repeat] * 5,
    branch,
    on_this_platform,
    batched,
    *map(called, (jax.jit, jax.checkpoint)),
]
# Each of these has derivatives in one direction alone.
ONE_WAY = {"forward": [twice_by_while] * 2, "reverse": [with_own_vjp] * 2, "mixed": []}


def nest(seed, depth, mode, library, weights, state):
    rng = random.Random(seed)
    for k in range(rng.choice([1, 1, 2])):
        if depth and (k == 0 or rng.random() < 0.3):
            inner = partial(nest, rng.random(), depth - 1, mode, library)
            given = rng.choice([weights, weights[::-1], weights[:1] * 2])
            wrapper = rng.choice(WRAPPERS + ONE_WAY[mode])
            if wrapper is batched and mode == "reverse":
                # JAX refuses the gradient of a custom_vjp with a result that a batch shares.
                wrapper = partial(batched, shares=False)
            state = wrapper(inner, given, state)
        else:
            state = leaf(rng, library, weights, state)
    return merge(state) if depth and rng.random() < 0.6 else state


def derivatives(seed, library, point):
    mode = list(ONE_WAY)[seed % 3]

    def loss(point):
        *weights, plastic, x = point
        step = partial(nest, seed, 1 + seed % 4 // 3 + seed % 2, mode, library)
        end = merge(repeat(step, weights, State(list(x), plastic, library.queue)))
        return (end.x[0] ** 2).sum() + jnp.sin(end.plastic).sum()

    def along(f):
        return lambda at: jax.jvp(f, (at,), (point,))[1]

    def size(at):
        return sum((part**2).sum() for part in jax.grad(loss)(at))

    first = along(loss) if mode == "forward" else jax.grad(loss)
    return loss(point), first(point), (jax.grad(size) if mode == "reverse" else along(first))(point)


def check(seed):
    """Raises unless this nest gives what its twin does."""
    rng = np.random.default_rng(seed)
    point = [*rng.normal(0, 0.3, (3, len(ROWS))), rng.normal(0, 0.5, (3, N))]
    with jax.enable_x64():
        ours, twins = (jax.jit(partial(derivatives, seed, one))(point) for one in (Ours(), Twin()))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(twins), strict=True):
        scale = 1 + np.abs(np.asarray(b)).max()
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-8 * scale, err_msg=f"seed {seed}")
