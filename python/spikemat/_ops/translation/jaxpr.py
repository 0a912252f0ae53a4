"""This module translates a rule's jaxpr step by step, and collects the arrays that it reads."""

import importlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray

from ..._jax.probe import Internal
from ..._jax.tracing import Jaxpr
from . import arrays, keys, scalars
from .arrays import RuleArray, TableRef
from .writer import INDEX, Elements, Source, UnsupportedError, Value, Writer, lanes

NATIVE_RULES = Internal("run a rule natively", "it runs as a slower loop")
if TYPE_CHECKING:
    from ..._jax import program as _jaxprs
    from ..._jax.program import Node, Program, Step
else:
    _jaxprs = NATIVE_RULES.attempt(lambda: importlib.import_module("spikemat._jax.program"))

_UNCHANGED = {"copy", "pvary", "stop_gradient", "name", "optimization_barrier"}
_Inputs = Sequence[RuleArray | None]


class Translated(NamedTuple):
    program: str
    arrays: list[jax.Array]
    changed: int
    """How many of the first arrays it changes."""


class RuleInputs(NamedTuple):
    """A rule, and the arrays that it is given."""

    jaxpr: Jaxpr
    changed: Sequence[int]
    """The states that it changes. What it sends follows the states among its results."""
    arguments: Sequence[Sequence[jax.Array | None]]
    """What it closes over, and the leaves of its three arguments."""
    members: int
    """How many axes of members those start with."""
    by_row: bool
    columns: jax.Array | None
    """If there is such a count, the columns beyond it are padding."""
    located: bool
    """Whether the jaxpr also takes the synapse's input neuron and its group."""


def translate(rule: RuleInputs, complaint: str, fields: Mapping[int, int]) -> Translated:
    """The program for a rule. If there is none, it raises an `UnsupportedError`.

    If there is a `complaint`, the program fails with it where the jaxpr's last result is false.
    Some states may lie in `fields` of the synapses' records.
    """
    with translating():
        w = Translator(rule.members)
        sources, old, results, real = w.rule(rule, fields)
        holds = results.pop() if complaint else None
        results, sent = results[: len(rule.changed)], results[len(rule.changed) :]
        new = {k: x for k, x in zip(rule.changed, results, strict=True) if x is not old[k]}
        if real is not None:
            new = {k: scalars.select(w, real, old[k], x) for k, x in new.items()}
            holds = holds and w.compute("le", real, holds)  # For booleans, `le` is implication.
        stores = {sources[k]: x for k, x in new.items()}
        return w.finished(*w.text(stores, sent, (), holds, complaint))


@contextmanager
def translating() -> Iterator[None]:
    """Whatever goes wrong within this is an `UnsupportedError`."""
    try:
        yield
    except UnsupportedError:
        raise
    except Exception as error:  # It is a fault of this translation, which need not stop others.
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        message = f"spikemat could not translate a rule, which runs as a slower loop ({cause})"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        raise UnsupportedError("a fault in its translation") from error


def has_custom_vjp(jaxpr: Jaxpr) -> bool:
    """Whether a rule may call a function that has a derivative in reverse mode alone."""
    return NATIVE_RULES.attempt(lambda: "custom_vjp_call" in _jaxprs.primitives(jaxpr)) is not False


def loops_in_a_branch(jaxpr: Jaxpr) -> bool:
    """Whether a rule has a `while_loop` within a `cond`, where it may end only if that is taken."""

    def search() -> bool:
        conds = (eqn for eqn in _jaxprs.equations(jaxpr) if eqn.primitive.name == "cond")
        return any("while" in _jaxprs.primitives(b) for e in conds for b in e.params["branches"])

    return bool(NATIVE_RULES.attempt(search))


class Translator(Writer):
    """A writer that translates the steps of a program, and lists the arrays that they read."""

    def __init__(self, members: int, unknown: Sequence[jax.Array] = ()) -> None:
        """The arrays that are `unknown` stand for others of their type, so XLA cannot use them."""
        super().__init__()
        self._members, self._unknown = members, set(map(id, unknown))
        self.arrays: list[jax.Array] = []

    def rule(
        self, rule: RuleInputs, fields: Mapping[int, int] = {}
    ) -> tuple[dict[int, Source], dict[int, Value], list[Value], Value | None]:
        """By number, the source and the old value of each state that the rule reads. Then its new
        states and its further results, and whether the synapse is real, if some are padding.
        """
        program = NATIVE_RULES.attempt(lambda: _jaxprs.Program(rule.jaxpr, None, open=True))
        if not program:
            raise UnsupportedError("this version of JAX")
        constants, states, pre, post = rule.arguments
        rows, cols = map(self.place, ("inputs", "outputs")[:: 1 if rule.by_row else -1])
        sources = {
            k: Source(fields[k], x.dtype, is_field=True) if k in fields else self.source(x)
            for k, x in enumerate(states)
            if x is not None
        }
        old = {k: self.load(source) for k, source in sources.items()}
        given: list[RuleArray | None] = [None if x is None else self.table(x) for x in constants]
        given += [np.array(old[k], object) if k in old else None for k in range(len(states))]
        for leaves, neurons in (pre, rows), (post, cols):
            given += [None if x is None else self.table(x, neurons) for x in leaves]
        if rule.located:
            given += [np.array(self.place(name), object) for name in ("inputs", "groups")]
        outputs = [program.outputs[k] for k in rule.changed] + program.outputs[len(states) :]
        results = [x.item() for x in self.run(program, given, outputs)]
        if rule.columns is None:
            return sources, old, results, None
        limit = arrays.values(self, self.shared_table(rule.columns.astype(INDEX))).item()
        return sources, old, results, self.compute("lt", cols, limit)

    def finished(self, text: str, places: Sequence[int], changed: int) -> Translated:
        """What `text` gave, with the arrays themselves."""
        taken = [self.arrays[place] for place in places]
        bare = [jax.random.key_data(x) if keys.is_key(x.dtype) else x for x in taken]
        return Translated(text, bare, changed)

    def is_unknown(self, source: Source) -> bool:
        return id(self.arrays[source.key]) in self._unknown

    def source(self, array: jax.Array) -> Source:
        self.arrays.append(array)
        return Source(len(self.arrays) - 1, array.dtype)

    def table(self, array: jax.Array, neurons: Value | None = None) -> TableRef:
        """An operand, or with `neurons` what lies at those along its first axis."""
        shape = array.shape[self._members :]
        if 2 * math.prod(shape) > np.iinfo(INDEX).max:  # An element may be two words.
            raise UnsupportedError("so large an array")
        if neurons is None:
            return TableRef(self.source(array), shape)
        start = arrays.times(self, neurons, math.prod(shape[1:]))
        return TableRef(self.source(array), shape[1:], start)

    def shared_table(self, array: jax.Array) -> TableRef:
        """An array that the members share."""
        return self.table(array.reshape((1,) * self._members + array.shape))

    def run(
        self, program: "Program", inputs: _Inputs, outputs: Sequence["Node"], branch: bool = False
    ) -> list[Elements]:
        """Some of a program's outputs. An input that it does not use may be `None`.

        A `branch` is computed whether or not it is taken, so it may hold nothing that could hang.
        """
        known: dict[Node, Any] = dict(zip(program.inputs, inputs, strict=True))

        def read(node: "Node") -> Any:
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
                results = [self.table(jnp.asarray(traced[node])) for node in step.outputs]
            known.update(zip(step.outputs, results, strict=True))
        return [arrays.values(self, read(node)) for node in outputs]

    def _whole(self, x: RuleArray | None) -> jax.Array | None:
        """The operand that `x` is, if it is all of one that is known."""
        if isinstance(x, TableRef) and x.start is None and not self.is_unknown(x.source):
            return self.arrays[x.source.key]
        return None

    def _constant(self, node: "Node") -> RuleArray:
        if node.aval.shape or isinstance(node.constant, jax.Array):
            return self.shared_table(jnp.asarray(node.constant, node.aval.dtype))
        return np.array(self.number(node.constant, node.aval.dtype), object)

    def _step(self, step: "Step", *given: RuleArray) -> Sequence[RuleArray]:
        name, params = step.name, step.eqn.params
        for aval in (node.aval for node in (*step.inputs, *step.outputs)):
            if aval.size == 0:
                raise UnsupportedError("an empty array")
            lanes(keys.WORD if keys.is_key(aval.dtype) else aval.dtype)
        if name in _UNCHANGED:
            return given
        if name == "cond" and params.keys() == {"branches"}:
            which, select = arrays.values(self, given[0]), partial(scalars.select, self)
            programs = [_jaxprs.Program(branch, None) for branch in params["branches"]]
            branches = [self.run(p, given[1:], p.outputs, branch=True) for p in programs]
            return [arrays.each(select, which, *cases) for cases in zip(*branches, strict=True)]
        return arrays.apply(self, name, params, step.outputs[0].aval, *given)


def _checked(result: RuleArray, aval: ShapedArray) -> RuleArray:
    """A result, unless its type shows that its primitive has changed its meaning."""
    parts = [result.source] if isinstance(result, TableRef) else result.flat
    if result.shape != aval.shape or any(x.dtype != aval.dtype for x in parts):
        raise UnsupportedError("a result of another type")
    return result
