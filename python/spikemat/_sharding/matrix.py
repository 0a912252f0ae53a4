"""A connection matrix split by postsynaptic neuron."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .. import _io
from .._matrix import ComplexMatrix, DenseMatrix, DynamicMatrix, Matrix, checks, host
from .._matrix.events import Events
from .._ops import operands, units
from .._ops.ordering import readers
from .._ops.product import product
from .._ops.rewire import FREE
from .._ops.update import bounds, update
from . import blocks
from .placement import Placement


@jax.tree_util.register_pytree_node_class
class ShardedMatrix:
    """A matrix whose columns are split over an axis of a mesh, from `W.shard` or `load_sharded`.

    Each device holds the synapses onto its own run of postsynaptic neurons. Products and updates
    take and give whole arrays, as those of the unsharded matrix do, and synapses never move.
    """

    __array_ufunc__ = None

    def __init__(self, stack: Matrix, placement: Placement) -> None:
        self._stack, self._placement = stack, placement

    @classmethod
    def _from_blocks(
        cls, block_of: Callable[[int, int], Matrix], columns: int, mesh: Mesh, axis: str
    ) -> Self:
        return cls(blocks.stack(block_of, columns, mesh, axis), Placement(mesh, axis, columns))

    def tree_flatten(self) -> tuple[list[Matrix], Placement]:
        return [self._stack], self._placement

    @classmethod
    def tree_unflatten(cls, placement: Placement, children: list[Matrix]) -> Self:
        return cls(children[0], placement)

    @property
    def shape(self) -> tuple[int, int]:
        return self._stack.shape[0], self._placement.columns

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._stack.dtype

    @property
    def nnz(self) -> Any:
        """The number of synapses, which is traced under `jit`."""
        stack: Any = self._stack
        if isinstance(stack, DenseMatrix):
            return self.shape[0] * self.shape[1]
        counts = self._placement.each(_count, [stack.indices], [])
        if host.traced(counts):
            return counts.sum()
        return int(blocks.fetch(counts, self._placement.devices).sum(dtype=np.int64))

    @property
    def data(self) -> jax.Array:
        """The weights of one device after those of another, each padded to the same number."""
        return self._stack.data

    def __repr__(self) -> str:
        kind, axis = type(self._stack).__name__, self._placement.axis
        return f"ShardedMatrix({kind}, shape={self.shape}, axis={axis!r})"

    def unshard(self) -> Matrix:
        """The whole matrix, in its first class. Every process must call this, and gets it all."""
        host.expect_concrete("joining a sharded matrix", self)
        return blocks.join(self._stack, self._placement.columns, self._placement.devices)

    def _with_state(self, state: int, values: jax.Array) -> Self:
        return type(self)(copy.copy(self._stack)._rebind(state, values), self._placement)

    def _like_data(self, name: str, values: Any) -> jax.Array:
        given = host.weights(name, values, None)
        if given.shape == ():
            return jnp.zeros_like(self.data) + given.astype(self.dtype)
        operands.expect_shape(
            name, given, self.data.shape, "the shape of data, or one number for all"
        )
        return given

    def with_data(self, data: Any) -> Self:
        """The same synapses with other weights: an array like `W.data`, or one number for all."""
        return self._with_state(0, self._like_data("data", data))

    def get_state_vector(self, state: int) -> jax.Array:
        """One state of a sharded `ComplexMatrix`, laid out as `data` is."""
        return self._stack._state(state)

    def set_state_vector(self, state: int, values: Any) -> None:
        dtype = self.get_state_vector(state).dtype
        self._stack = self._with_state(
            state, self._like_data("values", values).astype(dtype)
        )._stack

    def state(self, state: int) -> Self:
        """One state of a sharded `ComplexMatrix`, as a matrix that shares these arrays."""
        return type(self)(self._of(ComplexMatrix, "state").state(state), self._placement)

    def _of(self, kind: type[Matrix], method: str) -> Any:
        if not isinstance(self._stack, kind):
            raise TypeError(f"{method} needs a {kind.__name__}, but this is a {self!r}")
        return self._stack

    def _neurons(self, name: str, value: Any, side: int, *, binary: bool, axis: int = 0) -> Any:
        """An array with the rows (`side` 0) or the columns along `axis`."""
        x = operands.array(name, value)
        if x.ndim == 0 or x.shape[axis] != self.shape[side]:
            expected = f"{self.shape[side]} neurons along axis {axis}"
            raise ValueError(
                f"{name} has shape {x.shape}, expected {expected} of a {self.shape} matrix"
            )
        x = operands.events(x) if binary else jnp.asarray(x, self.dtype)
        return self._placement.split(x, axis % x.ndim) if side else x

    def __rmatmul__(self, operand: Any) -> Any:
        return self._multiply(operand, left=True)

    def __matmul__(self, operand: Any) -> Any:
        return self._multiply(operand, left=False)

    def _multiply(self, operand: Any, *, left: bool) -> Any:
        binary, placement = isinstance(operand, Events), self._placement
        x, unit = units.split(operand.spikes if binary else operand)
        axis = -1 if left or operands.array("the operand", x).ndim < 2 else -2
        x = self._neurons("the operand", x, 0 if left else 1, binary=binary, axis=axis)
        batch = placement.others(x)[0 if left else 1 :]
        batch[axis] = None
        x = placement.lay(x, batch if left else [placement.axis, *batch])
        matrix, options = (self._stack._layout, self.data), {"binary": binary, "axis": axis}
        if left:
            y = placement.each(_product, matrix, [x], batch, transpose=True, **options)
            return units.attach(placement.merge(y, x.ndim - 1), unit)
        y = placement.each(_product, [*matrix, x], [], batch, transpose=False, **options)
        return units.attach(y.sum(axis=0), unit)

    def update_on_pre(
        self, spikes: Any, post_trace: Any, w_min: Any = None, w_max: Any = None, *, state: int = 0
    ) -> Self:
        """As on the unsharded matrix."""
        spikes = self._neurons("pre_spike", getattr(spikes, "spikes", spikes), 0, binary=True)
        trace = self._neurons(
            "post_trace", host.unitless("post_trace", post_trace), 1, binary=False
        )
        return self._update(
            state, trace, spikes, bounds(w_min, w_max, None, self.dtype), post=False
        )

    def update_on_post(
        self, spikes: Any, pre_trace: Any, w_min: Any = None, w_max: Any = None, *, state: int = 0
    ) -> Self:
        """As on the unsharded matrix. Every device needs the whole of `pre_trace`."""
        spikes = self._neurons("post_spike", getattr(spikes, "spikes", spikes), 1, binary=True)
        trace = self._neurons("pre_trace", host.unitless("pre_trace", pre_trace), 0, binary=False)
        return self._update(state, spikes, trace, bounds(w_min, w_max, None, self.dtype), post=True)

    def _update(self, state: int, by_column: Any, by_row: Any, limits: Any, *, post: bool) -> Self:
        weights = self._stack._state(state)
        after = readers(weights, (self._placement.devices,))
        stacks = self._stack._layout, weights, after, by_column
        return self._with_state(
            state, self._placement.each(_update, stacks, [by_row, limits], post=post)
        )

    def insert(self, rows: Any, cols: Any, weights: Any, *, where: Any = True) -> None:
        """`DynamicMatrix.insert` as it is under `jit`: rows do not grow, and `dropped` counts."""
        self._rewire("insert", rows, cols, where, host.unitless("weights", weights))

    def remove(self, rows: Any, cols: Any, *, where: Any = True) -> None:
        """`DynamicMatrix.remove` as it is under `jit`: an absent synapse is skipped."""
        self._rewire("remove", rows, cols, where)

    @property
    def dropped(self) -> jax.Array:
        """How many insertions found no room in their row of their block."""
        return jnp.sum(self._of(DynamicMatrix, "dropped").dropped)

    def _rewire(self, method: str, rows: Any, cols: Any, where: Any, *weights: Any) -> None:
        stack, placement = self._of(DynamicMatrix, method), self._placement
        requests = *checks.requests(rows, cols, where, self.shape), *weights
        self._stack = placement.each(_rewire, [stack], requests, method=method, placement=placement)


# What each device does. An array that `Placement.split` made has a first axis of length 1 here.


def _count(indices: jax.Array) -> jax.Array:
    return jnp.count_nonzero(indices != FREE, keepdims=True)


def _product(layout: Any, data: jax.Array, x: jax.Array, *, transpose: bool, **options: Any) -> Any:
    return product(
        layout.pattern(), data, x if transpose else x[0], transpose=transpose, **options
    )[None]


def _update(
    layout: Any, weights: Any, after: Any, by_column: Any, by_row: Any, limits: Any, *, post: bool
) -> Any:
    spikes, trace = (by_column[0], by_row) if post else (by_row, by_column[0])
    return update(
        layout.pattern(), weights, spikes, trace, limits[0], limits[1], post=post, after=after[0]
    )


def _rewire(
    block: Any, rows: Any, cols: Any, *weights: Any, method: str, placement: Placement
) -> Any:
    own = cols - jax.lax.axis_index(placement.axis) * placement.width
    getattr(block, method)(rows, own, *weights, where=(rows >= 0) & (cols < placement.columns))
    return block


def shard(matrix: Matrix, mesh: Mesh, axis: str) -> ShardedMatrix:
    host.expect_concrete("sharding a matrix", matrix)
    return ShardedMatrix._from_blocks(
        lambda *run: blocks.cut(matrix, *run), matrix.shape[1], mesh, axis
    )


def load_sharded(
    path: Any, mesh: Mesh, axis: str, *, dtype: Any = None, column_access: bool | None = None
) -> ShardedMatrix:
    """Loads a wmat file, a list of per-rank files or a checkpoint, split as by `W.shard`.

    Each process keeps only the columns of its own devices, and never holds the whole matrix.
    `dtype` and `column_access` are by default as stored, or as for `read_wmat`.
    """

    def block_of(start: int, stop: int) -> Matrix:
        return _io.read_columns(path, start, stop, dtype=dtype, column_access=column_access)

    return ShardedMatrix._from_blocks(block_of, _io.read_shape(path)[1], mesh, axis)
