"""For the length of a long `scan` on the CPU, `transmit` keeps its rule's states in *records*.

A record has eight words: up to seven states of one synapse, and its column last. A bundle of a few
synapses then lies in one or two cache lines, and not in one for each state. The results have the
same bits either way.
"""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray

from .._jax.packers import PACKERS, Packing
from .cause import Arrays
from .flight import OPERANDS, RESULTS
from .traced_rule import TracedRule
from .translation import UnsupportedError
from .transmit import in_one_call, transmit_p

FIELDS = range(6, 8)
"""How many states a record has. Fewer are quicker to take from their own arrays."""
SYNAPSES = range(1 << 17, 1 << 24)
"""Fewer lie in a cache anyway, and the records of more would take too much memory."""
BUNDLE = 3
"""The mean length from which bundles use enough of each cache line as they are."""
SYNAPSES_FOR_A_STEP = 32
"""Packing and unpacking so many takes about a quarter of what a step gains."""


def _packing(
    types: Sequence[ShapedArray],
    packable: Mapping[int, int | None],
    steps: int,
    *,
    traced: TracedRule,
) -> Packing | None:
    # In place of each operand, these hold its index.
    own, shared = traced.tree.unflatten(range(OPERANDS, len(types)))
    states, (columns, indptr, *_) = cast(list[int], traced.arguments(own).states), shared.arrays
    results = {k: RESULTS + place for place, k in enumerate(own.changed)}

    def is_packable(k: int) -> bool:
        return k in packable and packable[k] == results.get(k) and types[k].dtype.itemsize == 4

    chosen, synapses = [n for n, k in enumerate(states) if is_packable(k)], types[columns].size
    chosen = chosen[: FIELDS[-1]]
    if not (
        len(chosen) in FIELDS
        and is_packable(columns)
        and synapses in SYNAPSES
        and synapses < min(BUNDLE * types[indptr].size, SYNAPSES_FOR_A_STEP * steps)
        and traced.call.backend != "jax"
    ):
        return None
    operands, fields = [*(states[n] for n in chosen), columns], {n: k for k, n in enumerate(chosen)}

    def pack(arrays: Arrays) -> jax.Array:
        *words, last = (jax.lax.bitcast_convert_type(x, np.uint32) for x in arrays)
        return jnp.stack([*words, *[last] * (8 - len(words))], axis=1)

    def unpack(records: jax.Array) -> Arrays:
        kinds = enumerate(types[k].dtype for k in operands)
        return [jax.lax.bitcast_convert_type(records[:, word], dtype) for word, dtype in kinds]

    def run(records: jax.Array, *values: jax.Array) -> tuple[jax.Array, Arrays]:
        *results, records = in_one_call(*values, traced=traced, records=records, fields=fields)
        return records, results

    try:
        jax.eval_shape(run, jax.ShapeDtypeStruct((synapses, 8), np.uint32), *types)
    except UnsupportedError:
        return None
    return Packing(operands, pack, unpack, run)


PACKERS[transmit_p.name] = _packing
