"""A connection matrix split by postsynaptic neuron."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._jax.ordering import readers
from ..._ops import operands, units
from ..._ops.eager import fused
from ..._ops.events import Events, unwrap
from ..._ops.queue import Queue, checked_spikes
from ..._ops.rewire import FREE
from ..._ops.update import bounds
from .. import checks, host
from ..abstract import AbstractMatrix, WithUnit
from ..algebra import Algebra
from ..changes import Changes
from ..slots import padded
from . import blocks, queues
from .changes import ShardedChanges, in_whole
from .placement import Placement


class Shardable(AbstractMatrix):
    """A matrix that can be cut into blocks of columns, each of its own class."""

    def shard(self, mesh: Mesh, axis: str) -> "ShardedMatrix":
        """The matrix split by postsynaptic neuron over one axis of a mesh."""
        host.expect_concrete("sharding a matrix", self)
        take = self._replace(_unit=None)._take_columns
        return ShardedMatrix._from_blocks(take, self.shape[1], mesh, axis)._replace(
            _unit=self._unit
        )

    @abstractmethod
    def _take_columns(self, start: int, stop: int) -> Self:
        """The columns from `start` up to `stop`, numbered from 0."""

    @abstractmethod
    def _pad(self, columns: int, *, first: bool) -> Self:
        """A block with `columns` in all. Only the `first` keeps what is counted for the whole.

        Blocks may then differ in nothing but their arrays. On a device those end in `FREE` if they
        hold signed integers, and else in zeros; and one number has become an array of one.
        """

    @abstractmethod
    def _concatenate(self, columns: int) -> Self:
        """The whole matrix, from NumPy arrays with a first axis for the blocks."""


@jax.tree_util.register_pytree_node_class
class ShardedMatrix(Algebra):
    """A matrix whose columns are split over an axis of a mesh, from `W.shard` or `load_sharded`.

    Each device holds the synapses onto its own run of postsynaptic neurons. Products and updates
    take and give whole arrays, as those of the unsharded matrix do, and synapses never move.
    `data` has the weights of one device after those of another, each padded to the same number.
    """

    def __init__(self, stack: Any, placement: Placement) -> None:
        self._stack, self._placement = stack, placement

    @classmethod
    def _from_blocks(
        cls, take_columns: Callable[[int, int], Shardable], columns: int, mesh: Mesh, axis: str
    ) -> Self:
        placement = Placement.of(mesh, axis, columns)

        def block(k: int) -> Shardable:
            start, stop = (min(end * placement.width, columns) for end in (k, k + 1))
            return take_columns(start, stop)._pad(placement.width, first=k == 0)

        return cls(blocks.stack(block, placement), placement)

    def unshard(self) -> Any:
        """The whole matrix, in its first class. Every process must call this, and gets it all."""
        host.expect_concrete("joining a sharded matrix", self)
        whole = blocks.fetch(self._stack, self._placement.devices)._concatenate(self.shape[1])
        return jax.tree.map(host.adopt, whole)._replace(_unit=self._unit)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a ShardedMatrix is tied to its devices: pickle W.unshard() instead")

    def __deepcopy__(self, memo: Any) -> Self:
        return self._replace(_stack=jax.tree.map(jnp.copy, self._stack))

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return [self._stack], self._marked(self._placement)

    @classmethod
    def tree_unflatten(cls, placement: Any, children: list[Any]) -> Self:
        if isinstance(placement, WithUnit):
            return cls(children[0], placement.static)._replace(_unit=placement.unit)
        return cls(children[0], placement)

    def _with(self, method: str) -> Any:
        """The stack, if its class has `method`."""
        if not hasattr(type(self._stack), method):
            raise TypeError(f"a {type(self._stack).__name__} has no {method}, sharded or not")
        return self._stack

    @property
    def shape(self) -> host.Shape:
        return self._stack.shape[0], self._placement.columns

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._stack.dtype  # type: ignore[no-any-return]

    @property
    def nnz(self) -> Any:
        """The number of synapses, which is traced under `jit`."""
        layout = self._with("nnz")._layout
        if layout.complete:
            return self.shape[0] * self.shape[1]
        counts = self._placement.each(_count, [layout.indices], [])
        if host.traced(counts):
            return counts.sum()
        return int(blocks.fetch(counts, self._placement.devices).sum(dtype=np.int64))

    def __repr__(self) -> str:
        kind, axis = type(self._stack).__name__, self._placement.axis
        return f"ShardedMatrix({kind}, shape={self.shape}, axis={axis!r})"

    # States

    def _state(self, state: int) -> jax.Array:
        return self._with("data")._state(state)  # type: ignore[no-any-return]

    def _rebind(self, state: int, values: jax.Array) -> Self:
        self._stack = copy.copy(self._stack)._rebind(state, values)
        return self

    @property
    def _data_shape(self) -> tuple[int, ...]:
        return self._state(0).shape

    def _fill(self, value: jax.Array) -> jax.Array:
        return jnp.zeros_like(self._state(0), value.dtype) + value

    def get_state_vector(self, state: int) -> jax.Array:
        """One state of a sharded `ComplexMatrix`, laid out as `data` is."""
        return self._public(self._state(state), state)  # type: ignore[no-any-return]

    def set_state_vector(self, state: int, values: Any) -> None:
        """Sets one state, from an array like `data` or from one number."""
        self._set_all(values, state)

    def state(self, state: int) -> Self:
        """One state of a sharded `ComplexMatrix`, as a matrix that shares these arrays."""
        return self._replace(
            _stack=self._with("state").state(state), _unit=None if state else self._unit
        )

    @property
    def _parts(self) -> tuple[tuple[Any, ...], Any]:
        states, layout = self._with("data")._parts
        return states, type(self)(layout, self._placement)

    def _sample(self, x: jax.Array) -> Any:
        if x.shape[1] == 1:
            return self._placement.each(_sample, [self._stack, None], [x])
        return self._placement.each(_sample, [self._stack, self._placement.split(x, 1, 1)], [None])

    # Products and updates

    def _neurons(self, x: Any, side: int, *, binary: bool, axis: int = 0) -> Any:
        """An array with the rows (`side` 0) or the columns along `axis`, as the devices take it."""
        x = operands.events(x) if binary else operands.numbers(x, self.dtype)
        return self._placement.split(x, axis % x.ndim) if side else x

    def _ignoring_delays(self, operand: Any, *, left: bool) -> Any:
        self._with("sum")
        return self._multiply(operand, left=left, method="_ignoring_delays")

    def _multiply(self, operand: Any, *, left: bool, method: str = "_multiply") -> Any:
        binary = isinstance(operand, Events)
        x, gate = unwrap(operand)
        x, unit = units.split(x)
        name, side = "spikes" if binary else "the operand", 0 if left else 1
        x = operands.array(name, x)
        axis = -1 if left or x.ndim < 2 else -2
        expected = [*x.shape] or [0]
        expected[axis] = self.shape[side]
        why = f"one for each {checks.AXES[side]} of a {self.shape} matrix"
        operands.expect_shape(name, x, tuple(expected), why)
        x = operands.on_host(x, bool if binary else self.dtype)
        operand = Events(x, gate) if binary else x
        return units.attach(self._product(operand, axis=axis, left=left, method=method), unit)

    @fused()
    def _product(self, operand: Any, *, axis: int, left: bool, method: str) -> Any:
        binary, placement, side = isinstance(operand, Events), self._placement, 0 if left else 1

        def spread(x: Any) -> Any:
            x = self._neurons(x, side, binary=binary, axis=axis)
            spec = placement.others(x)
            spec[axis] = None
            return placement.lay(x, spec if left else [placement.axis, *spec[1:]])

        operand = jax.tree.map(spread, operand)
        batch = placement.others(jax.tree.leaves(operand)[0])[side:]
        if left:
            y = placement.each(_multiply, [self._stack], [operand], batch, left=True, method=method)
            return placement.merge(y, y.ndim - 2)
        y = placement.each(_multiply, [self._stack, operand], [], batch, left=False, method=method)
        return y.sum(axis=0)

    def _updated(
        self, state: int, spikes: Any, trace: Any, w_min: Any, w_max: Any, *, post: bool
    ) -> Any:
        def vector(name: str, value: Any, side: int, binary: bool) -> Any:
            x = operands.array(name, value)
            operands.expect_shape(
                name, x, (self.shape[side],), f"the matrix has shape {self.shape}"
            )
            return self._neurons(x, side, binary=binary)

        names = ("post_spike", "pre_trace") if post else ("pre_spike", "post_trace")
        spikes = vector(names[0], units.split(spikes)[0], int(post), True)
        trace = vector(names[1], units.express(names[1], trace, None), int(not post), False)
        by_column, by_row = (spikes, trace) if post else (trace, spikes)
        after = readers(self._state(state), (self._placement.devices,))
        shared = by_row, bounds(w_min, w_max, None, self.dtype)
        stacks = self._stack, after, by_column
        return self._placement.each(_update, stacks, shared, state=state, post=post)

    @property
    def _has_states(self) -> bool:
        return self._with("data")._has_states  # type: ignore[no-any-return]

    def _applied(self, spikes: Any, rule: Any, pre: Any, post: Any, *, by_column: bool) -> Any:
        placement = self._placement
        after = [
            readers(state, (placement.devices,)) for state in jax.tree.leaves(self._stack._states)
        ]
        own, shared = (spikes, None) if by_column else (None, spikes)
        stacks = self._stack, after, jax.tree.map(lambda x: placement.split(x, 0), (own, post))
        return placement.each(_apply, stacks, (shared, pre), rule=rule, placement=placement)

    # Delays

    def queue(self, batch_shape: Any = (), dtype: Any = bool) -> Queue:
        """`DelayedMatrix.queue`, with a copy on each device."""
        return queues.spread(self._with("queue").queue(batch_shape, dtype), self._placement)

    def deliver(self, queue: Queue, spikes: Any) -> tuple[Queue, jax.Array]:
        """As on the unsharded `DelayedMatrix`."""
        stack = self._with("deliver")
        spikes = checked_spikes(spikes, queue, stack._layout.timing, self._placement.devices)
        queue, received = queues.deliver(stack, queue, spikes, placement=self._placement)
        return queue, self._public(received, 0)

    def update_on_arrival(
        self, queue: Queue, post_trace: Any, w_min: Any = None, w_max: Any = None
    ) -> Self:
        """As on the unsharded `DelayedMatrix`."""
        stack, count = self._with("update_on_arrival"), self._placement.devices
        check = stack._replace(_unit=self._unit)._checked_update
        trace, limits = check(queue, count, self.shape, post_trace, w_min, w_max)
        weights = queues.on_arrival(stack, queue, trace, limits, placement=self._placement)
        return copy.copy(self)._rebind(0, weights)

    # Rewiring

    def insert(self, rows: Any, cols: Any, weights: Any, *, where: Any = True) -> Changes:
        """`DynamicMatrix.insert` as it is under `jit`: rows do not grow, and `dropped` counts."""
        return self._rewire("insert", rows, cols, where, self._plain("weights", weights, 0))

    def remove(self, rows: Any, cols: Any, *, where: Any = True) -> Changes:
        """`DynamicMatrix.remove` as it is under `jit`: an absent synapse is skipped."""
        return self._rewire("remove", rows, cols, where)

    @property
    def dropped(self) -> jax.Array:
        """How many insertions found no room in their row of their block."""
        return jnp.sum(self._with("dropped").dropped)

    def _rewire(self, method: str, rows: Any, cols: Any, where: Any, *weights: Any) -> Changes:
        stack, placement = self._with(method), self._placement
        rows, cols = checks.requests(rows, cols, where, self.shape)
        requests = [rows, cols, *(self._values(w, rows.shape, 0) for w in weights)]
        if not host.traced(stack, requests):
            requests = [padded(array, -1) for array in requests]
        options = {"method": method, "placement": placement}
        self._stack, slots = placement.each(_rewire, [stack], requests, **options)
        slots = slots.max(axis=0)
        slots = slots if host.traced(slots) else np.asarray(slots)
        slots = slots.reshape(-1)[: rows.size].reshape(rows.shape)
        return ShardedChanges(slots, None, self._data_shape, placement)


# What each device does. An array that `Placement.split` made has a first axis of length 1 here.


def _count(indices: jax.Array) -> jax.Array:
    return jnp.count_nonzero(indices != FREE, keepdims=True)


def _multiply(block: AbstractMatrix, operand: Any, *, left: bool, method: str) -> Any:
    own = operand if left else jax.tree.map(lambda x: x[0], operand)
    return getattr(block, method)(own, left=left)[None]


def _sample(block: Algebra, own: Any, shared: Any) -> Any:
    return block._sample(shared if own is None else own[0])


def _update(
    block: Any, after: Any, by_column: Any, by_row: Any, limits: Any, *, state: int, post: bool
) -> Any:
    spikes, trace = (by_column[0], by_row) if post else (by_row, by_column[0])
    return block._updated(state, spikes, trace, *limits, post=post, after=after[0])


def _apply(
    block: Any, after: Any, own: Any, spikes: Any, pre: Any, *, rule: Any, placement: Placement
) -> Any:
    after, (fired, post) = jax.tree.map(lambda x: x[0], (after, own))
    columns = placement.columns - jax.lax.axis_index(placement.axis) * placement.width
    options = {"by_column": spikes is None, "columns": columns, "after": after}
    return block._applied(fired if spikes is None else spikes, rule, pre, post, **options)


def _rewire(
    block: Any, rows: Any, cols: Any, *weights: Any, method: str, placement: Placement
) -> Any:
    own = cols - jax.lax.axis_index(placement.axis).astype(cols.dtype) * placement.width
    wanted = (rows >= 0) & (cols < placement.columns)
    slots = getattr(block, method)(rows, own, *weights, where=wanted).slots
    return block, in_whole(slots, block.data, placement.axis)[None]
