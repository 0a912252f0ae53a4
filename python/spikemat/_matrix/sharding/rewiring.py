"""A sharded dense or dynamic matrix inserts and removes synapses with these methods."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .. import checks, host
from ..changes import Changes, Pruned
from ..host import AnyArray
from ..plastic import PlasticMatrix
from ..slots import padded
from .placement import Placement
from .stored import ShardedStoredMatrix

M = TypeVar("M", bound=PlasticMatrix)


class ShardedRewirableMatrix(ShardedStoredMatrix):
    """Every device is given all the pairs, and its shard takes those in its own columns."""

    def insert(
        self,
        rows: ArrayLike,
        cols: ArrayLike,
        weights: ArrayLike,
        *,
        where: ArrayLike = True,
        overwrite: bool = True,
    ) -> Changes:
        """`DynamicMatrix.insert` as it is under `jit`: rows do not grow, and `dropped` counts.

        Args:
            rows, cols, weights, where, overwrite: As there.

        Returns:
            A record of the slots that changed.
        """
        weights, overwrite = (
            self._without_unit("weights", weights, 0),
            checks.flag("overwrite", overwrite),
        )
        return self._rewire(rows, cols, where, weights, overwrite=overwrite)

    def remove(self, rows: ArrayLike, cols: ArrayLike, *, where: ArrayLike = True) -> Changes:
        """`DynamicMatrix.remove` as it is under `jit`: an absent synapse is skipped.

        Args:
            rows, cols, where: As there.

        Returns:
            A record of the slots that changed.
        """
        return self._rewire(rows, cols, where)

    def prune(self, mask: ArrayLike) -> Changes:
        """`DynamicMatrix.prune`, which each device does on its own slots.

        Args:
            mask: Booleans like `data`.

        Returns:
            A record of the slots that changed.
        """
        self._expect_countable()
        stacks = self._stack, jnp.asarray(checks.mask(mask, self._data_shape))
        self._stack, slots = self._placement.each(_prune, stacks, [], placement=self._placement)
        return Pruned(slots, None, self._data_shape)

    def _rewire(
        self,
        rows: ArrayLike,
        cols: ArrayLike,
        where: ArrayLike,
        *weights: ArrayLike,
        **options: bool,
    ) -> Changes:
        stack, placement = self._stack, self._placement
        self._expect_countable()
        rows, cols = checks.requests(rows, cols, where, self.shape)
        requests = [rows, cols, *(self._values(w, rows.shape, 0) for w in weights)]
        if not host.traced(stack, requests):
            requests = [padded(array, -1) for array in requests]
        self._stack, slots = placement.each(
            _rewire, [stack], requests, (), placement=placement, **options
        )
        found = host.numbers("slots", slots.max(axis=0)).reshape(-1)[: rows.size]
        return ShardedChanges(found.reshape(rows.shape), None, self._data_shape, placement)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ShardedChanges(Changes):
    """Its slots count through the shards of all devices, as `data` does."""

    placement: Placement = field(metadata={"static": True})

    def _follow(self, values: jax.Array, fill: AnyArray) -> jax.Array:
        return self.placement.each(_reset, [values], [self.slots, fill], axis=self.placement.axis)


def _first(shard: jax.Array, axis: str, dtype: DTypeLike) -> jax.Array:
    return jax.lax.axis_index(axis).astype(dtype) * shard.size


def _rewire(
    shard: M,
    rows: jax.Array,
    cols: jax.Array,
    *weights: jax.Array,
    placement: Placement,
    **options: bool,
) -> tuple[M, jax.Array]:
    """Changes one device's shard, and tells which slots changed."""
    own = cols - jax.lax.axis_index(placement.axis).astype(cols.dtype) * placement.width
    change: Callable[..., Changes] = getattr(shard, "insert" if weights else "remove")
    changes = change(rows, own, *weights, where=(rows >= 0) & (cols < placement.columns), **options)
    return shard, _in_whole(changes, shard, placement)[None]


def _prune(shard: M, mask: jax.Array, *, placement: Placement) -> tuple[M, jax.Array]:
    if mask.ndim == 2:  # The last columns of a dense shard may be padding.
        first = jax.lax.axis_index(placement.axis) * placement.width
        mask &= jnp.arange(placement.width, dtype=first.dtype)[None] < placement.columns - first
    changes: Changes = shard.prune(mask)  # type: ignore[attr-defined]
    return shard, _in_whole(changes, shard, placement)


def _in_whole(changes: Changes, shard: PlasticMatrix, placement: Placement) -> jax.Array:
    """The slots that changed in one device's shard, numbered as those of the whole."""
    slots = changes.slots.astype(int)
    return jnp.where(slots < 0, -1, slots + _first(shard.data, placement.axis, slots.dtype))


def _reset(shard: jax.Array, slots: jax.Array, fill: jax.Array, *, axis: str) -> jax.Array:
    own = slots - _first(shard, axis, slots.dtype)
    return Changes(jnp.where(own < shard.size, own, -1), None, shard.shape)._follow(shard, fill)
