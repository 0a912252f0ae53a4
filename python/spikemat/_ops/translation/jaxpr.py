"""Going through a rule's jaxpr."""

import importlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.probe import Internal
from . import arrays, keys, scalars
from .arrays import Array, Table, Values
from .writer import INDEX, Source, UnsupportedError, Value, Writer, lanes

NATIVE_RULES = Internal("run a rule natively", "it runs as a slower loop")
_jaxprs: Any = NATIVE_RULES.attempt(lambda: importlib.import_module("spikemat._jax.program"))

_UNCHANGED = {"copy", "pvary", "stop_gradient", "name", "optimization_barrier"}


class Translated(NamedTuple):
    program: str
    arrays: list[Any]
    stored: list[int]
    """The states that it changes, which are the first of its arrays."""


def translate(
    jaxpr: Any,
    changed: Sequence[int],
    seen: Sequence[Sequence[Any]],
    *,
    members: int,
    by_row: bool,
    columns: Any,
) -> Translated | None:
    """The program for a rule's `changed` results, if the kernel can compute them.

    `seen` has what the rule closes over, and the leaves of its three arguments. All of those start
    with the axes of the `members`. Unless `columns` is `None`, only so many are real.
    """

    def attempt() -> Translated | None:
        try:
            return _Translation(members).rule(jaxpr, changed, seen, by_row, columns)
        except UnsupportedError:
            return None

    return NATIVE_RULES.attempt(attempt)


class _Translation:
    """The arrays that a rule takes, and the values that it makes of them."""

    def __init__(self, members: int) -> None:
        self._writer, self._members = Writer(), members
        self._arrays: list[Any] = []

    def rule(
        self, jaxpr: Any, changed: Sequence[int], seen: Any, by_row: bool, columns: Any
    ) -> Translated:
        w, (constants, states, pre, post) = self._writer, seen
        rows, cols = map(w.neurons, ("inputs", "outputs") if by_row else ("outputs", "inputs"))
        sources = {k: self._source(x) for k, x in enumerate(states) if x is not None}
        old = {k: w.load(source) for k, source in sources.items()}
        arguments: list[Array | None] = [*map(self._table, constants)]
        arguments += [arrays.scalar(old[k]) if k in old else None for k in range(len(states))]
        for leaves, neurons in (pre, rows), (post, cols):
            arguments += [None if x is None else self._table(x, neurons) for x in leaves]
        program = _jaxprs.Program(jaxpr, None, open=True)
        results = self._run(program, arguments, [program.outputs[k] for k in changed])
        new = {k: x.item() for k, x in zip(changed, results, strict=True) if x.item() is not old[k]}
        if columns is not None:
            limit = arrays.values(w, self._for_all(columns.astype(INDEX))).item()
            real = w.compute("lt", cols, limit)
            new = {k: scalars.select(w, real, old[k], x) for k, x in new.items()}
        text, places = w.text({sources[k]: x for k, x in new.items()})
        taken = [self._arrays[place] for place in places]
        bare = [jax.random.key_data(x) if keys.is_key(x.dtype) else x for x in taken]
        return Translated(text, bare, list(new))

    def _source(self, array: Any) -> Source:
        self._arrays.append(array)
        return Source(len(self._arrays) - 1, array.dtype)

    def _table(self, array: Any, neurons: Value | None = None) -> Table:
        """An operand, or with `neurons` what lies at those along its first axis."""
        shape = array.shape[self._members :]
        if 2 * math.prod(shape) > np.iinfo(INDEX).max:  # An element may be two words.
            raise UnsupportedError("so large an array")
        if neurons is None:
            return Table(self._source(array), shape)
        start = arrays.times(self._writer, neurons, math.prod(shape[1:]))
        return Table(self._source(array), shape[1:], start)

    def _for_all(self, array: Any) -> Table:
        """An array that the members share."""
        return self._table(array.reshape((1,) * self._members + array.shape))

    def _run(self, program: Any, arguments: Sequence[Any], outputs: Sequence[Any]) -> list[Values]:
        """Some of a program's outputs. An argument that it does not use may be `None`."""
        known = dict(zip(program.inputs, arguments, strict=True))

        def read(node: Any) -> Any:
            if node not in known:
                known[node] = self._constant(node)
            return known[node]

        needed = set(outputs)
        for step in reversed(program.steps):
            needed.update(step.inputs if needed.intersection(step.outputs) else ())
        # What is the same for all synapses is traced for XLA too, in case the kernel cannot do it.
        traced = {node: self._whole(x) for node, x in known.items()}
        for step in (step for step in program.steps if needed.intersection(step.outputs)):
            given = [traced.get(node, node.constant) for node in step.inputs]
            if not self._members and all(x is not None for x in given):
                with step.context():
                    traced.update(zip(step.outputs, step.run(*given), strict=True))
            try:
                results = self._step(step, *map(read, step.inputs))
                results = [_checked(x, n.aval) for x, n in zip(results, step.outputs, strict=True)]
            except UnsupportedError:
                if step.outputs[0] not in traced:
                    raise
                results = [self._table(jnp.asarray(traced[node])) for node in step.outputs]
            known.update(zip(step.outputs, results, strict=True))
        return [arrays.values(self._writer, read(node)) for node in outputs]

    def _whole(self, x: Array | None) -> Any:
        """The operand that `x` is, if it is all of one."""
        return self._arrays[x.source.key] if isinstance(x, Table) and x.start is None else None

    def _constant(self, node: Any) -> Array:
        if node.aval.shape or isinstance(node.constant, jax.Array):
            return self._for_all(jnp.asarray(node.constant, node.aval.dtype))
        return arrays.scalar(self._writer.number(node.constant, node.aval.dtype))

    def _step(self, step: Any, *given: Array) -> Sequence[Array]:
        w, name, params = self._writer, step.name, step.eqn.params
        for aval in (node.aval for node in (*step.inputs, *step.outputs)):
            if aval.size == 0:
                raise UnsupportedError("an empty array")
            lanes(keys.WORD if keys.is_key(aval.dtype) else aval.dtype)
        if name in _UNCHANGED:
            return given
        if name == "cond" and params.keys() == {"branches"}:
            which, select = arrays.values(w, given[0]), partial(scalars.select, w)
            programs = [_jaxprs.Program(branch, None) for branch in params["branches"]]
            branches = [self._run(program, given[1:], program.outputs) for program in programs]
            return [arrays.each(select, which, *cases) for cases in zip(*branches, strict=True)]
        return arrays.apply(w, name, params, step.outputs[0].aval, *given)


def _checked(result: Array, aval: Any) -> Array:
    """A result, unless its type shows that its primitive has changed its meaning."""
    dtypes = {result.source.dtype} if isinstance(result, Table) else {x.dtype for x in result.flat}
    if result.shape != aval.shape or dtypes - {aval.dtype}:
        raise UnsupportedError("a result of another type")
    return result
