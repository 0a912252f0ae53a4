"""A connection matrix split by postsynaptic neuron."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from ..._jax.ordering import readers
from ..._ops import operands, units
from ..._ops.eager import fused
from ..._ops.events import Events, unwrap
from ..._ops.queue import Queue
from ..._ops.rewire import FREE
from ..._ops.update import gated
from .. import arrivals, checks, host, plastic
from ..abstract import AbstractMatrix, NotOffered, Operand, WithUnit
from ..changes import Changes
from ..host import AnyArray
from ..plastic import PlasticMatrix
from ..rules import Bound, PyTree, Rule
from ..slots import padded
from ..states import State, States
from . import queues, shards
from .changes import ShardedChanges, in_whole
from .placement import Placement

if TYPE_CHECKING:
    from ..dynamic import DynamicMatrix
    from ..stored import StoredMatrix

_OWN = "unshard", "tree_flatten", "tree_unflatten"
_NEEDS = {"get_state_vector": "data", "set_state_vector": "data"}
"""The members that go by another of the shards' than their namesake."""


class Shardable(Protocol):
    """A matrix that can be cut into shards of columns, each of its own class."""

    _unit: units.Unit

    @property
    def shape(self) -> host.Shape: ...

    def _replace(self, **attributes: object) -> Self: ...

    def _take_columns(self, start: int, stop: int) -> Self:
        """The columns from `start` up to `stop`, numbered from 0."""

    def _pad(self, columns: int, *, first: bool) -> Self:
        """A shard with `columns` in all. Only the `first` keeps what is counted for the whole.

        Shards may then differ in nothing but their arrays. On a device those of indices end in
        `FREE`, and the others in zeros; and one number has become an array of one.
        """

    def _concatenate(self, columns: int) -> Self:
        """The whole matrix, from NumPy arrays with a first axis for the shards."""


def distribute(matrix: Shardable, mesh: Mesh, axis: str) -> "ShardedMatrix":
    host.expect_concrete("sharding a matrix", matrix)
    take = matrix._replace(_unit=None)._take_columns
    sharded = ShardedMatrix._from_shards(take, matrix.shape[1], mesh, axis)
    return sharded._replace(_unit=matrix._unit)


@jax.tree_util.register_pytree_node_class
class ShardedMatrix(PlasticMatrix):
    """A matrix whose columns are split over an axis of a mesh, from `W.shard` or `load_sharded`.

    Each device holds the synapses onto its own run of postsynaptic neurons. Products and updates
    take and give whole arrays, as those of the unsharded matrix do, and synapses never move.
    `data` has the weights of one device after those of another, each padded to the same number.
    It has a method only if the class of its shards does.

    Args:
        stack, placement: For `shard` and `load_sharded` to give.
    """

    _placement: Placement
    _EXPECTED = "a matrix that is not sharded"
    _ADVICE = "join its parts with unshard()"

    def __init__(self, stack: Any, placement: Placement) -> None:
        self._stack, self._placement = stack, placement

    @classmethod
    def _from_shards(
        cls, take_columns: Callable[[int, int], Shardable], columns: int, mesh: Mesh, axis: str
    ) -> Self:
        placement = Placement.of(mesh, axis, columns)

        def shard(k: int) -> Shardable:
            start, stop = (min(end * placement.width, columns) for end in (k, k + 1))
            return take_columns(start, stop)._pad(placement.width, first=k == 0)

        return cls(shards.stack(shard, placement), placement)

    def unshard(self) -> Any:
        """The whole matrix, in its first class. Every process must call this, and gets it all."""
        host.expect_concrete("joining a sharded matrix", self)
        whole = shards.fetch(self._stack, self._placement.devices)._concatenate(self.shape[1])
        return jax.tree.map(host.adopt, whole)._replace(_unit=self._unit)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a ShardedMatrix is tied to its devices: pickle W.unshard() instead")

    def __deepcopy__(self, memo: object) -> Self:
        return self._replace(_stack=jax.tree.map(jnp.copy, self._stack))

    def tree_flatten(self) -> tuple[list[Shardable], object]:
        """The shards and how they are placed, for JAX."""
        return [self._stack], self._marked(self._placement)

    @classmethod
    def tree_unflatten(cls, placement: Any, children: Sequence[Shardable]) -> Self:
        """Undoes `tree_flatten`, for JAX.

        Args:
            placement, children: What that gave.

        Returns:
            The matrix.
        """
        placement, unit = placement if isinstance(placement, WithUnit) else (placement, None)
        return cls(children[0], placement)._replace(_unit=unit)

    def _expect(self, member: str) -> None:
        if not hasattr(type(self._stack), _NEEDS.get(member, member)):
            raise NotOffered(f"a {type(self._stack).__name__} has no {member}, sharded or not")

    if not TYPE_CHECKING:  # where it would make any misspelled name valid

        def __getattribute__(self, name: str) -> object:
            """It offers what the class of its shards does."""
            if name[0] != "_" and name not in _OWN and hasattr(ShardedMatrix, name):
                self._expect(name)
            return super().__getattribute__(name)

    @property
    def shape(self) -> host.Shape:
        """The numbers of presynaptic and postsynaptic neurons, in the whole matrix."""
        return self._stack.shape[0], self._placement.columns

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the weights and of the products."""
        return self._stack.dtype  # type: ignore[no-any-return]

    @property
    def nnz(self) -> Any:
        """The number of synapses, which is traced under `jit`."""
        layout = self._stack._layout
        if layout.complete:
            return self.shape[0] * self.shape[1]
        counts = self._placement.each(_count, [layout.indices], [])
        if host.traced(counts):
            self._expect_countable()
            return counts.sum()
        return int(shards.fetch(counts, self._placement.devices).sum(dtype=np.int64))

    def __repr__(self) -> str:
        kind, axis = type(self._stack).__name__, self._placement.axis
        return f"ShardedMatrix({kind}, shape={self.shape}, axis={axis!r})"

    # States

    @property
    def _stored(self) -> "StoredMatrix":
        self._expect("data")
        return self._stack  # type: ignore[no-any-return]

    def _store(self, states: States) -> Self:
        self._stack = self._stack._replace(_states=states)
        return self

    def _holding(self, *states: jax.Array) -> "StoredMatrix":
        """The stack with these states alone. A call seems to read all that it is given."""
        return self._stored._replace(_states=states)

    def _fill(self, value: jax.Array) -> jax.Array:
        return jnp.zeros_like(self._state(0), value.dtype) + value

    get_state_vector = plastic.get_state_vector
    set_state_vector = plastic.set_state_vector

    def state(self, state: State) -> Self:
        """One state of a sharded `ComplexMatrix`, as a matrix.

        Args:
            state: Its number or name.

        Returns:
            A sharded matrix that shares these arrays.
        """
        unit = None if self._number(state) else self._unit
        return self._replace(_stack=self._stack.state(state), _unit=unit)

    def _sample(self, x: jax.Array) -> jax.Array:
        own, common = (None, x) if x.shape[1] == 1 else (self._placement.split(x, 1, 1), None)
        return self._placement.each(_sample, [self._stack, own], [common])

    # Products and updates

    def _ignoring_delays(self, operand: Operand, *, left: bool) -> jax.Array:
        return self._multiply(operand, left=left, method="_ignoring_delays")

    def _multiply(self, operand: Operand, *, left: bool, method: str = "_multiply") -> jax.Array:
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
        return units.attach(self._product(operand, axis=axis, left=left, method=method), unit)  # type: ignore[no-any-return]

    @fused()
    def _product(self, operand: Operand, *, axis: int, left: bool, method: str) -> jax.Array:
        binary, placement, side = isinstance(operand, Events), self._placement, 0 if left else 1

        def spread(x: AnyArray) -> jax.Array:
            x = operands.events(x) if binary else operands.numbers(x, self.dtype)
            x = x if left else placement.split(x, axis % x.ndim)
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
        self, state: int, spikes: Operand, trace: ArrayLike, limits: Sequence[Bound], post: bool
    ) -> jax.Array:
        def vector(name: str, value: ArrayLike, side: int) -> AnyArray:
            x, why = operands.array(name, value), f"the matrix has shape {self.shape}"
            operands.expect_shape(name, x, (self.shape[side],), why)
            return x

        (spikes, gate), values, placement = unwrap(spikes), self._state(state), self._placement
        names = ("post_spike", "pre_trace") if post else ("pre_spike", "post_trace")
        fired = gated(vector(names[0], units.split(spikes)[0], int(post)), gate)
        given = vector(names[1], units.express(names[1], trace, None), int(not post))
        added = operands.numbers(given, values.dtype)
        by_column, by_row = (fired, added) if post else (added, fired)
        after = readers(values, (placement.devices,))
        stacks = self._holding(values), after, placement.split(by_column, 0)
        return placement.each(_update, stacks, (by_row, limits), post=post)

    def _applied(
        self, cause: jax.Array | Queue, rule: Rule, pre: PyTree, post: PyTree, by_column: bool
    ) -> Sequence[jax.Array | None]:
        placement = self._placement
        after = [readers(x, (placement.devices,)) for x in jax.tree.leaves(self._stack._states)]
        split = partial(jax.tree.map, lambda x: placement.split(x, 0))
        own = cause if isinstance(cause, Queue) else split(cause) if by_column else None
        stacks, common = (
            (self._stack, (after, own, split(post))),
            (cause if own is None else None, pre),
        )
        options: dict[str, Any] = {"rule": rule, "by_column": by_column, "placement": placement}
        return placement.each(_apply, stacks, common, **options)

    # Delays

    queue = arrivals.queue
    deliver = arrivals.deliver
    advance = arrivals.advance
    receive = arrivals.receive
    update_on_arrival = arrivals.update_on_arrival
    apply_on_arrival = arrivals.apply_on_arrival
    _deliver = queues.deliver
    _advance = queues.advance
    _receive = queues.receive
    _on_arrival = queues.on_arrival

    # Rewiring

    def insert(
        self, rows: ArrayLike, cols: ArrayLike, weights: ArrayLike, *, where: ArrayLike = True
    ) -> Changes:
        """`DynamicMatrix.insert` as it is under `jit`: rows do not grow, and `dropped` counts.

        Args:
            rows, cols, weights, where: As there.

        Returns:
            A record of the slots that changed.
        """
        return self._rewire(rows, cols, where, self._magnitude("weights", weights, 0))

    def remove(self, rows: ArrayLike, cols: ArrayLike, *, where: ArrayLike = True) -> Changes:
        """`DynamicMatrix.remove` as it is under `jit`: an absent synapse is skipped.

        Args:
            rows, cols, where: As there.

        Returns:
            A record of the slots that changed.
        """
        return self._rewire(rows, cols, where)

    @property
    def dropped(self) -> jax.Array:
        """How many insertions found no room in their row of their shard, up to 2³¹ − 1."""
        each = self._stack.dropped
        high, low = (each >> 16).sum(), (each & 0xFFFF).sum()  # Their sum itself could wrap.
        return jnp.where(high + (low >> 16) < 1 << 15, (high << 16) + low, np.iinfo(np.int32).max)

    def _expect_countable(self) -> None:
        """Raises unless JAX's default integer can number the slots of all the shards."""
        host.index_dtype(self.shape, math.prod(self._data_shape))

    def _rewire(
        self, rows: ArrayLike, cols: ArrayLike, where: ArrayLike, *weights: ArrayLike
    ) -> Changes:
        stack, placement = self._stack, self._placement
        self._expect_countable()
        rows, cols = checks.requests(rows, cols, where, self.shape)
        requests = [rows, cols, *(self._values(w, rows.shape, 0) for w in weights)]
        if not host.traced(stack, requests):
            requests = [padded(array, -1) for array in requests]
        self._stack, slots = placement.each(_rewire, [stack], requests, placement=placement)
        found = host.numbers("slots", slots.max(axis=0)).reshape(-1)[: rows.size]
        return ShardedChanges(found.reshape(rows.shape), None, self._data_shape, placement)


# What each device does. An array that `Placement.split` made has a first axis of length 1 here.


def _count(indices: jax.Array) -> jax.Array:
    return jnp.count_nonzero(indices != FREE, keepdims=True)


def _multiply(shard: AbstractMatrix, operand: Operand, *, left: bool, method: str) -> jax.Array:
    own = operand if left else jax.tree.map(lambda x: x[0], operand)
    return getattr(shard, method)(own, left=left)[None]  # type: ignore[no-any-return]


def _sample(shard: "StoredMatrix", own: jax.Array, common: jax.Array | None) -> jax.Array:
    return shard._sample(own[0] if common is None else common)


def _update(
    shard: "StoredMatrix",
    after: jax.Array,
    by_column: jax.Array,
    by_row: jax.Array,
    limits: Sequence[Bound],
    *,
    post: bool,
) -> jax.Array:
    spikes, trace = (by_column[0], by_row) if post else (by_row, by_column[0])
    return shard._updated(0, spikes, trace, limits, post, after=after[0])


def _apply(
    shard: "StoredMatrix",
    own: PyTree,
    spikes: jax.Array | None,
    pre: PyTree,
    *,
    rule: Rule,
    by_column: bool,
    placement: Placement,
) -> Sequence[jax.Array | None]:
    after, cause, post = jax.tree.map(lambda x: x[0], own)
    columns = placement.columns - jax.lax.axis_index(placement.axis) * placement.width
    given = cause if spikes is None else spikes, rule, pre, post, by_column
    return shard._applied(*given, columns=columns, after=after)


def _rewire(
    shard: "DynamicMatrix",
    rows: jax.Array,
    cols: jax.Array,
    *weights: jax.Array,
    placement: Placement,
) -> "tuple[DynamicMatrix, jax.Array]":
    own = cols - jax.lax.axis_index(placement.axis).astype(cols.dtype) * placement.width
    change: Callable[..., Changes] = shard.insert if weights else shard.remove
    slots = change(rows, own, *weights, where=(rows >= 0) & (cols < placement.columns)).slots
    return shard, in_whole(slots, shard.data, placement.axis)[None]
