"""Random programs of sums, loops, branches and calls, run before and after the rewrite of `scan`.

A cheap primitive stands in for those that add in place. Like the product, it does so only with
some parameters. Nothing is compiled: a NumPy interpreter runs each program in exact arithmetic, in
which a user's `+` is neither commutative nor associative.
"""

import random
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from spikemat._jax import sums
from spikemat._jax.tracing import Primitive

PRIME = 1_000_003

term_p, add_term_p = Primitive("term"), Primitive("add_term")
term_p.def_abstract_eval(lambda x, in_place: x)
add_term_p.def_abstract_eval(lambda total, x, in_place: total)


def add_term(total, x, in_place):
    assert in_place
    return add_term_p.bind(total, x, in_place=in_place)


ADDERS = {"term": lambda in_place: add_term if in_place else None}
rewritten = partial(sums.rewritten, adders=ADDERS, unwrapped=())

ARITHMETIC = {
    "term": lambda x: 7 * x * x + 1,
    "add_term": lambda total, x: total + 7 * x * x + 1,
    "add_any": lambda a, b: a + b,
    "add": lambda a, b: 2 * a + 3 * b,
    "sin": lambda x: x * x + 5,
    "gt": lambda a, b: a % 2,
    "reduce_sum": np.sum,
    "convert_element_type": lambda x: x,
    "platform_index": lambda: 0,
    "clamp": lambda low, x, high: x,
}


def block(seed, depth, count, carried, *values):
    """`count` results of random steps. The first `carried` are mostly those values plus more."""
    rng = random.Random(seed)
    kept = {k: values[k] for k in range(carried) if rng.random() < 0.8}
    pool = [value for k, value in enumerate(values) if k not in kept or rng.random() < 0.1]
    source = values[-1]

    def term(x):
        return term_p.bind(x, in_place=rng.random() < 0.8)

    def pick():
        """Most values are used once, since only those can be added in place."""
        if not pool:
            return term(source)
        k = max(rng.randrange(len(pool)), rng.randrange(len(pool)))
        return pool[k] if rng.random() < 0.15 else pool.pop(k)

    def inner(count, carried=0):
        return partial(block, rng.random(), depth - 1, count, carried)

    def scan(n):
        body = inner(n + 1, n)

        def step(carry, x):
            *carry, y = body(*carry, x, source)
            return carry, y

        carry, ys = jax.lax.scan(step, [pick() for _ in range(n)], jnp.stack([source, source]))
        return [ys[1], *carry]

    leaves = [
        *[lambda n: [term(rng.choice([source, source, *pool]))]] * 2,
        *[lambda n: [ad.add_tangents(pick(), pick())]] * 4,
        lambda n: [pick() + pick()],
        lambda n: [jnp.sin(pick())],
        lambda n: [jnp.zeros(2)],
        lambda n: [jnp.asarray(np.float32([3, 4]))],
    ]
    nests = [
        *[scan] * 3,
        lambda n: jax.jit(inner(n, 1))(pick(), pick(), source),
        lambda n: jax.checkpoint(inner(n))(pick(), source),
        lambda n: jax.lax.cond(source.sum() > 0, inner(n), inner(n, 1), pick(), source),
        lambda n: jax.lax.platform_dependent(pick(), source, cpu=inner(n), default=inner(n)),
    ]
    for _ in range(rng.randint(1, 5)):
        pool += rng.choice(nests if depth and rng.random() < 0.5 else leaves)(rng.randint(1, 3))
    results = [pick() for _ in range(count)]
    for value in pool:
        k = rng.randrange(count)
        results[k] = ad.add_tangents(results[k], value)
    for k, value in kept.items():
        results[k] = ad.add_tangents(*rng.sample([value, results[k]], 2))
    return results


def interpret(closed, arguments, rewrite):
    """Runs a jaxpr. As in lowering, the body of each scan goes through `rewrite` first."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom):
        return np.asarray(atom.val if hasattr(atom, "val") else values[atom], np.int64) % PRIME

    for eqn in jaxpr.eqns:
        name, params, given = eqn.primitive.name, eqn.params, list(map(read, eqn.invars))
        if name in ARITHMETIC:
            results = [ARITHMETIC[name](*given)]
        elif name == "cond":
            results = interpret(params["branches"][given[0]], given[1:], rewrite)
        elif name == "scan":
            body = rewrite(params["jaxpr"]) or params["jaxpr"]
            results = loop(body, given, [var.aval.ndim < 2 for var in eqn.outvars], rewrite)
        elif "jaxpr" in params:
            results = interpret(params["jaxpr"], given, rewrite)
        else:
            results = [move(name, params, given, eqn.outvars[0].aval.shape)]
        values |= dict(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def loop(body, given, is_carried, rewrite):
    """A scan of two steps. Only its stacks have two axes."""
    count, unstacked = sum(is_carried), sum(value.ndim < 2 for value in given)
    constants, carry, ys = given[: unstacked - count], given[unstacked - count : unstacked], []
    for k in range(2):
        results = interpret(body, [*constants, *carry, *(x[k] for x in given[unstacked:])], rewrite)
        carry = results[:count]
        ys.append(results[count:])
    return [*carry, *map(np.stack, zip(*ys, strict=True))]


def move(name, params, given, shape):
    if name == "broadcast_in_dim":
        return np.broadcast_to(given[0], shape)
    if name == "slice":
        return given[0][tuple(map(slice, params["start_indices"], params["limit_indices"]))]
    assert name in ("concatenate", "stack", "squeeze"), name
    return np.concatenate(given).reshape(shape)


def check(seed):
    """Raises unless the rewrite keeps this program's results. Tells whether it changed anything."""
    arguments = np.random.default_rng(seed).integers(PRIME, size=(4, 2))
    program = jax.make_jaxpr(partial(block, seed, 2 + seed % 2, 3, 2))(*np.float32(arguments))
    rewrite = cache(rewritten)
    before = interpret(program, arguments, lambda body: None)
    after = interpret(rewrite(program) or program, arguments, rewrite)
    np.testing.assert_array_equal(after, before, f"seed {seed}")
    return rewrite(program) is not None
