"""`sm.poisson` for each kind of mean, in a scan, beside the same mean as a Python number."""

import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from race import table

NEURONS, STEPS, ROUNDS = 12_500, 400, 9
MEANS = 0.002, 0.5, 2.0, 7.0, 20.0, 100.0, 10_000.0


def simulation(draw: Callable[[jax.Array, jax.Array], jax.Array], mean: np.ndarray) -> Callable:
    """Adds up the counts of `STEPS` steps. The keys are made beforehand, so only drawing counts."""
    keys = jax.random.split(jax.random.key(0), STEPS)

    @jax.jit
    def run(keys: jax.Array, mean: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda v, key: (v + draw(key, mean), None), jnp.zeros(NEURONS), keys)[0]

    given = jnp.asarray(mean)
    return lambda: run(keys, given).block_until_ready()


def seconds(run: Callable) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def rows() -> Iterator[list[str]]:
    def traced(key: jax.Array, mean: jax.Array) -> jax.Array:
        return sm.poisson(key, mean, NEURONS)

    for mean, spread in [*((mean, 0.1) for mean in MEANS), (2.0, 1), (20.0, 1)]:
        each = mean * np.random.default_rng(0).uniform(1 - spread, 1 + spread, NEURONS)
        runs = [
            simulation(lambda key, _, mean=mean: traced(key, mean), np.float32(mean)),
            simulation(traced, np.float32(mean)),
            simulation(lambda key, _, each=each: traced(key, each), each),
            simulation(traced, each),
        ]
        number, *others = np.median([list(map(seconds, runs)) for _ in range(1 + ROUNDS)][1:], 0)
        nanoseconds = f"{1e9 * number / (NEURONS * STEPS):.2f}"
        yield [
            f"{mean:,g}",
            f"{spread:.0%}",
            nanoseconds,
            *(f"{other / number:.1f}×" for other in others),
        ]


if __name__ == "__main__":
    kinds = "Python number, ns a count", "traced number", "NumPy array", "traced array"
    table(["mean", "an array's means lie within", *kinds], rows())
