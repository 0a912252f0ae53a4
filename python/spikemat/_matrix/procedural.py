"""`ProceduralMatrix` stores no synapses, but draws them from a seed whenever they are needed."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._core import matrix as core
from .._ops import drawing, operands, units
from .._ops.cause import Cause
from .._ops.pattern import Pattern
from .._ops.product import received
from . import checks, host
from .abstract import not_one_matrix
from .host import HostArray, Shape
from .sharding import ShardableMatrix, ShardedMatrix
from .sharding.placement import Placement
from .sparse import SparseMatrix

_MOST_NEURONS = np.iinfo(np.int32).max
_CHUNK = 1 << 20


class ProceduralMatrix(ShardableMatrix):
    """A random matrix that stores no synapse: it draws a row's whenever that neuron fires.

    Each pair is connected independently with probability `p`, and has the weight
    `weight + spread * z`, where `z` is standard normal and fixed for the synapse. A `seed` and `p`
    name one network on every device and in every release, of which `shape` takes the first rows and
    columns. `weight`, `spread` and `seed` may be traced, and the first two have gradients.

    `events(s) @ W` draws the rows that fired. `W @ x` has to draw every row.

    Args:
        shape: The numbers of rows and columns, each below 2³¹.
        p: The probability of each synapse. It cannot be traced.
        weight, spread: The mean of the weights and their standard deviation, each one number.
        seed: An integer from 0 to 2⁶³ − 1. A traced one that is negative counts as the unsigned
            integer with its bits.
        dtype: A float type; by default that of `weight` and `spread`.
    """

    _weights: jax.Array
    """The weight and the spread."""
    _key: jax.Array
    """The two words of the seed, and the column of the network that is the first here."""
    _shape: Shape
    _p: float
    _CHILDREN: ClassVar[tuple[str, ...]] = ("_weights", "_key")
    _STATIC: ClassVar[tuple[str, ...]] = ("_shape", "_p")
    _EXPECTED = "a matrix that stores its synapses"
    _ADVICE = "store them with to_sparse()"

    def __init__(
        self,
        shape: Shape,
        *,
        p: float,
        weight: ArrayLike = 1.0,
        spread: ArrayLike = 0.0,
        seed: ArrayLike,
        dtype: DTypeLike | None = None,
    ) -> None:
        self._shape, self._p = _shape(shape), _probability(p)
        weight, self._unit = units.split(weight)
        spread = units.express("spread", spread, self._unit)
        self._weights, self._key = _weights(weight, spread, dtype), _key(seed)

    @property
    def shape(self) -> Shape:
        """The numbers of presynaptic and postsynaptic neurons."""
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the weights and of the products."""
        return self._weights.dtype

    @property
    def p(self) -> float:
        """The probability of each synapse."""
        return self._p

    @property
    def weight(self) -> units.Argument:
        """The mean of the weights."""
        return units.attach(self._weights[..., 0], self._unit)

    @property
    def spread(self) -> units.Argument:
        """Their standard deviation."""
        return units.attach(self._weights[..., 1], self._unit)

    @property
    def seed(self) -> int:
        """The seed. It can be read only outside `jit`."""
        high, low, _ = self._known("reading the seed")[1].tolist()
        return int(high << 32 | low)

    def __repr__(self) -> str:
        # The leaves may be anything, such as the gradient of the key, or what `tree.map` made.
        text = f"ProceduralMatrix(shape={self.shape}, p={self.p}"
        if host.is_readable(self._weights) and self._weights.shape == (2,):
            text += ", weight={!s}, spread={!s}".format(*np.asarray(self._weights))
        if host.is_readable(self._key) and self._key.shape == (3,) and self._key.dtype == np.uint32:
            text += f", seed={int(self._key[0]) << 32 | int(self._key[1])}"
        unit = "" if self._unit is None else f", unit={self._unit}"
        return f"{text}, dtype={getattr(self._weights, 'dtype', None)}{unit})"

    def _arrays(self) -> tuple[jax.Array, jax.Array]:
        if (self._weights.shape, self._key.shape) != ((2,), (3,)):
            raise not_one_matrix("weight", self.weight.shape)
        return self._weights, self._key

    def _known(self, action: str) -> tuple[HostArray, HostArray]:
        host.expect_concrete(action, self)
        weights, key = self._arrays()
        return np.asarray(weights), np.asarray(key)

    def _sum(self, cause: Cause, *, state: int) -> jax.Array:
        weights, key = self._arrays()
        operands.expect_available(weights.dtype)
        return received(Pattern("procedural", self.shape, (key,), self.p), weights, cause)

    # Conversions

    def to_sparse(self, *, state: int = 0, column_access: bool = True) -> SparseMatrix:
        """Draws all the synapses, and stores them.

        Args:
            state: Only 0, the weight.
            column_access: Whether to build the column index.

        Returns:
            A `SparseMatrix`.

        Raises:
            MemoryError: They cannot fit. This is found out before any is drawn.
        """
        if state != 0:
            raise IndexError(f"state {state} is out of range: the last one is 0")
        (weight, spread), key = self._known("storing a procedural matrix")
        self._expect_memory(column_access)
        parts = drawing.law(self.p), key.tolist(), self.shape[1] if self.p else 0
        indptr = np.zeros(self.shape[0] + 1, np.int64)
        core.count_drawn(parts, lengths := indptr[1:])
        nnz = int(lengths.sum())
        indices, data = host.allocate(nnz, np.int32), host.allocate(nnz, self.dtype)
        normals = data if self.dtype == np.float32 else np.empty(nnz if spread else 0, np.float32)
        core.list_drawn(parts, lengths, indices, normals if spread else np.empty(0, np.float32))
        weight, spread = host.widened(weight), host.widened(spread)
        for part in (slice(start, start + _CHUNK) for start in range(0, nnz, _CHUNK)):
            values = np.asarray(weight + spread * normals[part] if spread else weight)
            data[part] = host.cast("a weight", values, self.dtype)
        arrays = indptr.cumsum(), indices, data
        stored = SparseMatrix._from_canonical(self.shape, *arrays, column_access=column_access)
        return stored._replace(_unit=self._unit)._named_as(self)

    def to_dense(self) -> jax.Array:
        """The weight of every pair, which is 0 where there is no synapse."""
        return self.to_sparse(column_access=False).to_dense()

    def _expect_memory(self, column_access: bool) -> None:
        synapses = round(self.shape[0] * self.shape[1] * self.p)
        index = 8 if operands.needs_64_bits(synapses) else 4
        needed = synapses * (self.dtype.itemsize + index * (3 if column_access else 1))
        memory = core.free_memory()
        if needed > memory:
            raise MemoryError(
                f"about {synapses:.3g} synapses would take {needed / 1e9:.3g} GB, "
                f"and {memory / 1e9:.3g} GB is free"
            )
        host.index_dtype(self.shape, synapses)

    # Shards of columns

    def shard(self, mesh: Mesh, axis: str) -> ShardedMatrix:
        """Splits the matrix by postsynaptic neuron. This costs nothing, and works under `jit`.

        Args:
            mesh: The devices.
            axis: The name of the mesh's axis to split it over.

        Returns:
            A `ShardedMatrix`.
        """
        if not host.traced(self):
            return super().shard(mesh, axis)
        (weights, key), placement = self._arrays(), Placement.of(mesh, axis, self.shape[1])
        firsts = np.outer(np.arange(placement.devices), [0, 0, placement.width]).astype(np.uint32)
        stack = self._replace(
            _weights=jnp.tile(weights, placement.devices),
            _key=(key[None] + firsts).reshape(-1),
            _shape=(self.shape[0], placement.width),
            _unit=None,
        )
        return ShardedMatrix(stack, placement)._replace(_unit=self._unit)

    def _take_columns(self, start: int, stop: int) -> Self:
        key = self._known("sharding a matrix")[1] + np.array([0, 0, start], np.uint32)
        return self._replace(_key=key, _shape=(self.shape[0], stop - start))

    def _pad(self, columns: int, *, first: bool) -> Self:
        # The further columns have synapses, but they get only zeros, and their sums are dropped.
        return self._replace(_shape=(self.shape[0], columns))

    def _concatenate(self, columns: int) -> Self:
        if any(weights.tobytes() != self._weights[0].tobytes() for weights in self._weights):
            raise ValueError(
                "the shards differ in weight or spread: to learn those, make and shard the matrix "
                "inside the function that is differentiated"
            )
        shape = self.shape[0], columns
        return self._replace(_weights=self._weights[0], _key=self._key[0], _shape=shape)

    @classmethod
    def _restored(cls, shape: Shape, p: object, seed: object, weights: HostArray) -> Self:
        """Checks the values of a checkpoint, and makes a matrix of them."""
        operands.expect_shape("data", weights, (2,), "the weight and the spread")
        host.weight_dtype(weights.dtype)
        return cls._assemble(host.adopt(weights), _key(seed), _shape(shape), _probability(p))


def _shape(given: Shape) -> Shape:
    shape = operands.matrix_shape(given)
    if max(shape) > _MOST_NEURONS:
        raise ValueError(f"shape is {shape}, expected at most {_MOST_NEURONS} on each side")
    return shape


def _probability(p: object) -> float:
    if host.traced(p):
        raise TypeError("p is traced, expected a number: make it a static argument")
    given = host.numbers("p", p)
    if given.shape != () or not 0 <= given <= 1:
        raise ValueError(f"p is {p!r}, expected a number from 0 to 1")
    return float(given)


def _weights(weight: units.Argument, spread: units.Argument, dtype: DTypeLike | None) -> jax.Array:
    given = {"weight": host.numbers("weight", weight), "spread": host.numbers("spread", spread)}
    # As in JAX's arithmetic, a Python number takes the type of the other.
    dtype = host.weight_dtype(dtype, np.dtype(jnp.result_type(weight, spread)))
    for name, value in given.items():
        operands.expect_shape(name, value, (), "one number")
        if not host.traced(value) and not np.isfinite(value):
            raise ValueError(f"{name} is {value}, expected a finite number")
    values = [host.cast(name, value, dtype) for name, value in given.items()]
    return jnp.stack(values) if host.traced(values) else host.adopt(np.stack(values))


def _key(seed: units.Argument) -> jax.Array:
    if not host.traced(seed):
        high, low = divmod(checks.count("seed", seed), 1 << 32)
        return host.adopt(np.array([high, low, 0], np.uint32))
    if jnp.shape(seed) != () or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise ValueError(f"seed is {jax.typeof(seed)}, expected one integer")
    words = seed >> 32 if seed.dtype.itemsize == 8 else 0, seed, 0
    return jnp.stack([jnp.asarray(word).astype(np.uint32) for word in words])
