"""`ShardedMatrix` is a matrix split over devices, and `ShardableMatrix` is one that can be.

`ShardedMatrix` has only what every matrix has: a shape and products. Each class of matrix names in
`_SHARDED` the private subclass that adds its other methods.
"""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._ops import operands
from ..._ops.cause import Cause
from ..._ops.eager import fused
from .. import host
from ..abstract import AbstractMatrix, WithUnit
from ..host import AnyArray
from .placement import Partitioning, Placement, fetch, with_first_axis

T = TypeVar("T")


class NotOffered(AttributeError, TypeError):
    """A sharded matrix lacks a method, because the class of its shards does."""


class _ShowsSubclasses(ABCMeta):
    """Lets the class `ShardedMatrix`, though not its instances, show what its subclasses add.

    Those are private, so `help` and the reference must find `ShardedMatrix.deliver` here.
    """

    def __getattr__(cls, name: str) -> object:
        subclass: type
        for subclass in cls.__subclasses__():
            if hasattr(subclass, name):
                return getattr(subclass, name)
        raise AttributeError(f"type object {cls.__name__!r} has no attribute {name!r}")

    def __dir__(cls) -> set[str]:
        return set(super().__dir__()).union(*map(dir, cls.__subclasses__()))


@jax.tree_util.register_pytree_node_class
class ShardedMatrix(AbstractMatrix, metaclass=_ShowsSubclasses):
    """A matrix whose columns are split over an axis of a mesh, from `W.shard` or `load_sharded`.

    Each device holds the synapses onto its own run of postsynaptic neurons. Products and updates
    take and give whole arrays, as those of the unsharded matrix do, and synapses never move.
    `data` has the weights of one device after those of another, each padded to the same number.
    It has a method only if the class of its shards does.

    Args:
        stack, placement: For `shard` and `load_sharded` to give.
    """

    _stack: "ShardableMatrix"
    _placement: Placement
    _EXPECTED = "a matrix that is not sharded"
    _ADVICE = "join its parts with unshard()"

    def __init_subclass__(cls) -> None:
        cls.__name__ = "ShardedMatrix"  # Messages name the class that users know.
        jax.tree_util.register_pytree_node_class(cls)

    def __new__(cls, stack: "ShardableMatrix", placement: Placement) -> Self:
        # The shards choose the subclass, unless JAX has put some other object in their place.
        return object.__new__(getattr(stack, "_SHARDED", cls) if cls is ShardedMatrix else cls)

    def __init__(self, stack: "ShardableMatrix", placement: Placement) -> None:
        self._stack, self._placement = stack, placement

    @classmethod
    def _from_shards(
        cls,
        take_columns: Callable[[int, int], "ShardableMatrix"],
        columns: int,
        mesh: Mesh,
        axis: str,
    ) -> Self:
        placement = Placement.of(mesh, axis, columns)

        def shard(k: int) -> "ShardableMatrix":
            start, stop = (min(end * placement.width, columns) for end in (k, k + 1))
            return take_columns(start, stop)._pad(placement.width, first=k == 0)

        return cls(placement.stack(shard), placement)

    def unshard(self) -> Any:
        """The whole matrix, in its first class. Every process must call this, and gets it all."""
        host.expect_concrete("joining a sharded matrix", self)
        whole = fetch(self._stack, self._placement.devices)._concatenate(self.shape[1])
        return jax.tree.map(host.adopt, whole)._replace(_unit=self._unit)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a ShardedMatrix is tied to its devices: pickle W.unshard() instead")

    def __deepcopy__(self, memo: object) -> Self:
        return self._replace(_stack=jax.tree.map(jnp.copy, self._stack))

    def tree_flatten(self) -> tuple[list["ShardableMatrix"], object]:
        """The shards and how they are placed, for JAX."""
        return [self._stack], self._static_part(self._placement)

    @classmethod
    def tree_unflatten(cls, placement: Any, children: Sequence["ShardableMatrix"]) -> Self:
        """Undoes `tree_flatten`, for JAX.

        Args:
            placement, children: What that gave.

        Returns:
            The matrix.
        """
        placement, unit = placement if isinstance(placement, WithUnit) else (placement, None)
        return cls(children[0], placement)._replace(_unit=unit)

    def _lacks(self, name: str) -> NotOffered:
        return NotOffered(f"a {type(self._stack).__name__} has no {name}, sharded or not")

    def __getattr__(self, name: str) -> Any:
        # This only improves the error. It also tells type checkers that subclasses have more.
        if name[0] != "_" and hasattr(ShardedMatrix, name) and name not in dir(self):
            raise self._lacks(name)
        return super().__getattribute__(name)

    @property
    def shape(self) -> host.Shape:
        """The numbers of presynaptic and postsynaptic neurons, in the whole matrix."""
        return self._stack.shape[0], self._placement.columns

    @property
    def dtype(self) -> np.dtype:
        """The type of the weights and of the products."""
        return self._stack.dtype

    def __repr__(self) -> str:
        kind, axis = type(self._stack).__name__, self._placement.axis
        return f"ShardedMatrix({kind}, shape={self.shape}, axis={axis!r})"

    def _stack_of(self, state: int) -> "ShardableMatrix":
        """The stack of shards with one state as its weights."""
        return self._stack

    def _distributed(self, cause: Cause) -> tuple[Cause | None, Cause | None, Partitioning]:
        """The cause with a part for each device, or else as one for all, and where its batch lies.

        The one of the first two that is not `None` goes through `on_shard`.
        """
        if cause.PER_SHARD:
            return cause, None, ()
        placement = self._placement

        def spread(given: AnyArray) -> jax.Array:
            x = operands.events(given) if cause.binary else operands.numbers(given, self.dtype)
            x = x if cause.by_row else placement.split(x, cause.axis % x.ndim)
            spec = placement.others(x)
            spec[cause.axis] = None
            return placement.lay(x, spec if cause.by_row else [placement.axis, *spec[1:]])

        cause = jax.tree.map(spread, cause)
        batch = placement.others(jax.tree.leaves(cause)[0])
        return (None, cause, batch) if cause.by_row else (cause, None, batch[1:])

    @fused()
    def _sum(self, cause: Cause, *, state: int) -> jax.Array:
        own, common, batch = self._distributed(cause)
        y = self._placement.each(_sum, [self._stack_of(state), own], [common], batch)
        return self._placement.merge(y, y.ndim - 2) if cause.by_row else y.sum(axis=0)


def on_shard(own: T | None, common: T | None) -> T:
    """Whichever of the two is there, with the first axis of length 1 that a device's part has."""
    return with_first_axis(common) if own is None else own


def _sum(shard: AbstractMatrix, own: Cause | None, common: Cause | None) -> jax.Array:
    return shard._sum(on_shard(own, common), state=0)


class ShardableMatrix(AbstractMatrix):
    """A whole matrix, which can be cut into shards of columns that have its own class."""

    name: str | None = None
    """The connection's name in a wmat file. It is no part of the pytree, so `jit` drops it."""
    comments: tuple[str, ...] = ()
    """The other comments of a wmat file, which `jit` drops too."""

    _SHARDED: ClassVar[type[ShardedMatrix]] = ShardedMatrix
    """The class that has the methods of this one for its shards."""

    def _named_as(self, other: "ShardableMatrix") -> Self:
        """Gives this very matrix the name and the comments of another."""
        self.name, self.comments = other.name, other.comments
        return self

    def shard(self, mesh: Mesh, axis: str) -> ShardedMatrix:
        """Splits the matrix by postsynaptic neuron. It does not work under `jit`.

        Args:
            mesh: The devices.
            axis: The name of the mesh's axis to split it over.

        Returns:
            A `ShardedMatrix`.
        """
        host.expect_concrete("sharding a matrix", self)
        take = self._replace(_unit=None)._take_columns
        sharded = ShardedMatrix._from_shards(take, self.shape[1], mesh, axis)
        return sharded._replace(_unit=self._unit)

    @abstractmethod
    def _take_columns(self, start: int, stop: int) -> Self:
        """The columns from `start` up to `stop`, numbered from 0."""

    @abstractmethod
    def _pad(self, columns: int, *, first: bool) -> Self:
        """A shard with `columns` in all. Only the `first` keeps counters such as `dropped`.

        Shards may then differ in nothing but their arrays. On a device, arrays of indices are
        padded with `FREE` and the others with zeros, and a scalar has the shape `(1,)`.
        """

    @abstractmethod
    def _concatenate(self, columns: int) -> Self:
        """The whole matrix, from NumPy arrays with a first axis for the shards."""
