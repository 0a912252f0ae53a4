"""A gradient step of a small dense network, as on the Spiking Heidelberg Digits.

700 inputs, of which 3% fire in a step, reach 256 recurrent neurons and 20 outputs. The peer is
plain JAX at its best: only the recurrent product is in its scan.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from race import ROUNDS, timed, verdict

INPUTS, NEURONS, OUTPUTS, STEPS, BATCH, LONGEST = 700, 256, 20, 100, 32, 25


class Case(NamedTuple):
    target: float | None = None
    by_output: bool = False
    """Whether the weights have the shape (out, in)."""
    delayed: bool = False
    """Whether the input layer has learnable delays. The peer has a dense tap for each."""
    slope: str = "arctangent"
    gated: bool = True
    checkpoint: bool = False
    threshold: float = 0.75


CASES = {
    "dense-in-out": Case(2),
    "dense-out-in": Case(1.2, by_output=True),
    "dense-delays": Case(4, delayed=True),
    "dense-busy": Case(threshold=0.25),
    "dense-busy-out-in": Case(threshold=0.25, by_output=True),
    "dense-ungated": Case(gated=False),
    "dense-triangle": Case(slope="triangle"),
    "dense-checkpoint": Case(checkpoint=True),
}
LAYERS = (32, 256, 256), (32, 512, 20), (128, 512, 2), (1, 700, 256)
"""The batch, the inputs and the outputs of single layers."""
SHARES = 0.03, 0.2, 1
SLOPES = {
    "arctangent": lambda x: 1 / (1 + (np.pi * x) ** 2),
    "triangle": lambda x: jnp.maximum(0, 1 - 4 * abs(x)),
}


def arguments(case: Case) -> tuple[list[jax.Array], jax.Array]:
    rng = np.random.default_rng(0)
    shapes = (INPUTS, NEURONS), (NEURONS, NEURONS), (NEURONS, OUTPUTS)
    # Sums of these are exact, so the same neurons fire in both programs.
    spreads = 0.075, 0.04, 0.1
    weights = [
        np.round(rng.normal(0, s, n) * 2**10) / 2**10 for s, n in zip(spreads, shapes, strict=True)
    ]
    parameters = [w.T if case.by_output else w for w in weights]
    if case.delayed:
        parameters.append(rng.uniform(0, LONGEST, shapes[0]))
    spikes = rng.random((STEPS, BATCH, INPUTS)) < 0.03
    return [jnp.asarray(p, np.float32) for p in parameters], jnp.asarray(spikes)


def leak(v: jax.Array, spikes: jax.Array, current: jax.Array) -> jax.Array:
    # Halving is exact, so the result is the same whether or not XLA fuses it with the addition.
    return 0.5 * v * (1 - jax.lax.stop_gradient(spikes)) + current


def ours(case: Case, parameters: Sequence[jax.Array], inputs: jax.Array) -> jax.Array:
    sensory, recurrent, readout, *delays = parameters
    D = sm.LearnableDelays(sensory, *delays, longest=LONGEST) if delays else None

    def send(s: sm.Events, w: jax.Array) -> jax.Array:
        return jax.vmap(lambda s: w @ s)(s) if case.by_output else s @ w

    def step(carry: Any, x: jax.Array) -> Any:
        v, queue = carry
        s = sm.fire(v - case.threshold, SLOPES[case.slope])
        s = s if case.gated else sm.events(s.spikes)
        queue, sensed = D.deliver(queue, x) if D else (None, send(sm.events(x), sensory))
        return (leak(v, s.spikes, sensed + send(s, recurrent)), queue), send(s, readout)

    start = jnp.zeros((BATCH, NEURONS)), D and D.queue(BATCH)
    return (
        jax.lax.scan(jax.checkpoint(step) if case.checkpoint else step, start, inputs)[1] ** 2
    ).mean()


def plain(case: Case, parameters: Sequence[jax.Array], inputs: jax.Array) -> Any:
    """The loss, and the share of the neurons that fire."""
    sensory, recurrent, readout, *delays = (p.T if case.by_output else p for p in parameters)

    @jax.custom_jvp
    def spike(excess: jax.Array) -> jax.Array:
        return (excess > 0).astype(excess.dtype)

    spike.defjvps(lambda tangent, _, excess: SLOPES[case.slope](excess) * tangent)

    def step(v: jax.Array, sensed: jax.Array) -> tuple[jax.Array, jax.Array]:
        s = spike(v - case.threshold)
        return leak(v, s, sensed + s @ recurrent), s

    x = inputs.astype(np.float32)
    sensed = tapped(x, sensory, *delays) if delays else x @ sensory
    wrapped = jax.checkpoint(step) if case.checkpoint else step
    spikes = jax.lax.scan(wrapped, jnp.zeros((BATCH, NEURONS)), sensed)[1]
    return ((spikes @ readout) ** 2).mean(), spikes.mean()


def tapped(x: jax.Array, weights: jax.Array, delays: jax.Array) -> jax.Array:
    """A matmul for each delay, over all the steps."""
    whole, moved = jnp.round(delays), (delays - jax.lax.stop_gradient(delays)) / 2
    later, sooner = jnp.minimum(whole + 1, LONGEST), jnp.maximum(whole - 1, 0)
    total = jnp.zeros((STEPS, BATCH, NEURONS))
    for k in range(LONGEST + 1):
        share = (whole == k) + moved * (later == k) - moved * (sooner == k)
        total += jnp.pad(x[: STEPS - k] @ (weights * share), ((k, 0), (0, 0), (0, 0)))
    return total


def medians(runs: Sequence[Callable[[], Any]], rounds: int) -> np.ndarray:
    return np.median([list(map(timed, runs)) for _ in range(rounds)], axis=0)


def beside_plain_jax(names: Sequence[str]) -> Iterator[list[str]]:
    for name in names:
        case = CASES[name]
        given = arguments(case)
        rate = jax.jit(partial(plain, case))(*given)[1]
        losses = partial(ours, case), lambda *given, case=case: plain(case, *given)[0]
        runs = [partial(jax.jit(jax.grad(loss)), *given) for loss in losses]
        for a, b in zip(*(run() for run in runs), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-4 * abs(b).max())
        mine, theirs = medians(runs, ROUNDS if case.delayed else 3 * ROUNDS)
        cells = verdict(theirs / mine, case.target)
        yield [name, f"{rate:.1%}", f"{mine * 1e3:.1f}", f"{theirs * 1e3:.1f}", *cells]


def layer(mark: Callable[[jax.Array], Any], by_output: bool, w: jax.Array, xs: jax.Array) -> Any:
    def step(v: jax.Array, x: jax.Array) -> tuple[jax.Array, None]:
        return 0.5 * v + (jax.vmap(lambda s: w @ s)(mark(x)) if by_output else mark(x) @ w), None

    start = jnp.zeros((xs.shape[1], w.shape[0 if by_output else 1]))
    return (jax.lax.scan(step, start, xs)[0] ** 2).sum()


def single_layers() -> Iterator[list[str]]:
    """A matmul's time over ours, for a layer's product and both its gradients, with no gate."""
    rng = np.random.default_rng(0)
    for (batch, *shape), by_output in itertools.product(LAYERS, (False, True)):
        w = jnp.asarray(rng.normal(size=shape[::-1] if by_output else shape), np.float32)
        losses = (partial(layer, mark, by_output) for mark in (sm.events, jnp.asarray))
        programs, cells = [jax.jit(jax.grad(loss, (0, 1))) for loss in losses], []
        for share in SHARES:
            xs = jnp.asarray(rng.random((20, batch, shape[0])) < share, np.float32)
            mine, theirs = medians([partial(f, w, xs) for f in programs], 3 * ROUNDS)
            cells.append(f"{theirs / mine:.1f}×")
        layout = "(out, in)" if by_output else "(in, out)"
        yield [f"{shape[0]} → {shape[1]}", str(batch), layout, *cells]
