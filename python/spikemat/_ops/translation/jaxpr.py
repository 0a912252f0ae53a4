"""Going through a rule's jaxpr."""

import importlib
import math
import warnings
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
    complaint: str,
) -> Translated | None:
    """The program for a rule's `changed` results, if the kernel can compute them.

    `seen` has what the rule closes over, and the leaves of its three arguments. All of those start
    with the axes of the `members`. Unless `columns` is `None`, only so many are real. If there is
    a `complaint`, the program fails with it where the jaxpr's last result is false.
    """

    program = NATIVE_RULES.attempt(lambda: _jaxprs.Program(jaxpr, None, open=True))
    try:
        translation = _Translation(members, by_row)
        return program and translation.rule(program, changed, seen, columns, complaint)
    except UnsupportedError:
        return None
    except Exception as error:  # It is a fault of this translation, which need not stop others.
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        message = f"spikemat could not translate a rule, which runs as a slower loop ({cause})"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def loops_in_a_branch(jaxpr: Any) -> bool:
    """Whether a rule has a `while_loop` within a `cond`, where it may end only if that is taken."""

    def search() -> bool:
        conds = (eqn for eqn in _jaxprs.equations(jaxpr) if eqn.primitive.name == "cond")
        return any("while" in _jaxprs.primitives(b) for e in conds for b in e.params["branches"])

    return bool(NATIVE_RULES.attempt(search))


class _Translation:
    """The arrays that a rule takes, and the values that it makes of them."""

    def __init__(self, members: int, by_row: bool) -> None:
        self._writer, self._members, self._by_row = Writer(), members, by_row
        self._arrays: list[Any] = []

    def rule(
        self, program: Any, changed: Sequence[int], seen: Any, columns: Any, complaint: str
    ) -> Translated:
        w, (constants, states, pre, post) = self._writer, seen
        rows, cols = map(w.neurons, ("inputs", "outputs")[:: 1 if self._by_row else -1])
        sources = {k: self._source(x) for k, x in enumerate(states) if x is not None}
        old = {k: w.load(source) for k, source in sources.items()}
        arguments: list[Array | None] = [*map(self._table, constants)]
        arguments += [arrays.scalar(old[k]) if k in old else None for k in range(len(states))]
        for leaves, neurons in (pre, rows), (post, cols):
            arguments += [None if x is None else self._table(x, neurons) for x in leaves]
        outputs = [program.outputs[k] for k in [*changed, *[-1] * bool(complaint)]]
        results = [x.item() for x in self._run(program, arguments, outputs)]
        holds = results.pop() if complaint else None
        new = {k: x for k, x in zip(changed, results, strict=True) if x is not old[k]}
        if columns is not None:
            limit = arrays.values(w, self._for_all(columns.astype(INDEX))).item()
            real = w.compute("lt", cols, limit)
            new = {k: scalars.select(w, real, old[k], x) for k, x in new.items()}
            holds = holds and w.compute("le", real, holds)  # Only where it is real must it hold.
        text, places = w.text({sources[k]: x for k, x in new.items()}, holds, complaint)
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

    def _run(
        self, program: Any, arguments: Sequence[Any], outputs: Sequence[Any], branch: bool = False
    ) -> list[Values]:
        """Some of a program's outputs. An argument that it does not use may be `None`.

        A `branch` is computed whether or not it is taken, so it may hold nothing that could hang.
        """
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
            if branch and step.may_not_end:
                raise UnsupportedError("a loop in a branch")
            given = [traced.get(node, node.constant) for node in step.inputs]
            if not self._members and all(x is not None for x in given):
                with step.context():
                    traced.update(zip(step.outputs, step.run(*given), strict=True))
            try:
                with step.context():  # It has the settings under which the step was written.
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
            branches = [self._run(p, given[1:], p.outputs, branch=True) for p in programs]
            return [arrays.each(select, which, *cases) for cases in zip(*branches, strict=True)]
        return arrays.apply(w, name, params, step.outputs[0].aval, *given)


def _checked(result: Array, aval: Any) -> Array:
    """A result, unless its type shows that its primitive has changed its meaning."""
    dtypes = {result.source.dtype} if isinstance(result, Table) else {x.dtype for x in result.flat}
    if result.shape != aval.shape or dtypes - {aval.dtype}:
        raise UnsupportedError("a result of another type")
    return result
