"""This module writes a program for the rule kernels. See `src/rule/program.rs`.

A *value* is one number for each synapse, and the kernel holds it in a register with one *lane* for
each. Lanes have one of five types, and the values of narrower types are kept in those, rounded or
wrapped after each operation.
"""

from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

Elements = NDArray[np.object_]
"""A small array within a rule, as one value or random key for each element."""
_Fields = tuple["int | Source", ...]
"""The operands of an instruction that are not registers."""

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
_LANES = {
    **dict.fromkeys(["float32", "float16", "bfloat16"], "f32"),
    "float64": "f64",
    "int64": "i64",
    "uint32": "u32",
    **dict.fromkeys(["bool", "int8", "int16", "int32", "uint8", "uint16"], "i32"),
}
_LANE_TYPES = {"f32": "float32", "f64": "float64", "i32": "int32", "u32": "uint32", "i64": "int64"}
PLACES = "inputs", "outputs", "groups", "slots"
"""The instructions that tell where a synapse lies."""
_TESTS = frozenset(["eq", "ne", "lt", "le", "is_finite"])
_LONGEST = 4096
"""The most instructions. A rule that needs more works on arrays, which XLA does better."""
_MOST_ARRAYS = 480
"""A CUDA kernel's parameters hold no more addresses, as `src/cuda/rule/mod.rs` says."""


class UnsupportedError(Exception):
    """The kernel has no way to compute something. The message is a noun that names it."""


class Value:
    """The result of an instruction."""

    def __init__(self, name: str, dtype: np.dtype, fields: _Fields, reads: Sequence["Value"]):
        self.name, self.dtype, self.fields, self.reads = name, np.dtype(dtype), fields, reads
        self.is_spread = name.startswith("spread")
        is_full = self.is_spread or name in (*PLACES, "count", "state", "field")
        self.varies: bool = is_full or any(value.varies for value in reads)
        """Whether it has all its lanes. If not, it is the same for all synapses, and has one."""


class Source(NamedTuple):
    """An array that a program takes. Equal `key`s stand for the same one."""

    key: int
    dtype: np.dtype
    is_field: bool = False
    """Whether it is no array, but the state with the number `key` in the synapses' records."""


class Scatter(NamedTuple):
    """A change to an array at indices that the program computes."""

    name: Literal["put", "add"]
    to: Source
    at: Value
    value: Value


def lanes(dtype: np.dtype) -> str:
    """The type of the lanes that hold a `dtype`."""
    if dtype.name not in _LANES:
        raise UnsupportedError(dtype.name)
    return _LANES[dtype.name]


def is_float(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


class Writer:
    """Makes values, each only once, and then the text that stores some of them."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Value] = {}

    def _make(self, name: str, dtype: np.dtype, *reads: Value, fields: _Fields = ()) -> Value:
        if len(self._values) > _LONGEST:
            raise UnsupportedError("so many operations")
        if any(value.varies for value in reads):
            reads = tuple(map(self._spread, reads))
        key = name, np.dtype(dtype), fields, reads
        return self._values.setdefault(key, Value(name, dtype, fields, reads))

    def _spread(self, x: Value) -> Value:
        """`x` broadcast to all lanes."""
        return x if x.varies else self._make(f"spread.{lanes(x.dtype)}", x.dtype, x)

    def number(self, number: ArrayLike | None, dtype: np.dtype) -> Value:
        wide = np.asarray(number).astype(dtype).astype(_LANE_TYPES[lanes(dtype)])
        bits = np.full(8 // wide.itemsize, wide).view(np.uint64)
        return self._make("number", dtype, fields=(int(bits[0]),))

    @property
    def values(self) -> list[Value]:
        """All so far. Each comes after those that it reads."""
        return list(self._values.values())

    def place(self, name: str) -> Value:
        """One of the `PLACES` of each synapse."""
        return self._make(name, INDEX)

    def count(self, counter: Source) -> Value:
        """For each synapse, the next number of a counter."""
        return self._make("count", INDEX, fields=(counter,))

    def load(self, source: Source, index: Value | None = None) -> Value:
        """The elements at `index`, or else at each synapse's slot."""
        lanes(source.dtype)
        if source.is_field:
            return self._make("field", source.dtype, fields=(source.key,))
        name, reads = ("state", ()) if index is None else ("table", (index,))
        bits = self._make(name, source.dtype, *reads, fields=(source,))
        return self.from_bits(bits, source.dtype)

    def from_bits(self, bits: Value, dtype: np.dtype) -> Value:
        """The number whose bits are the lowest of a lane."""
        kind, spare = lanes(dtype), 32 - 8 * dtype.itemsize
        if spare <= 0 or dtype == BOOL:
            return bits if bits.dtype == dtype else self._make(f"to_{kind}.{kind}", dtype, bits)
        if is_float(dtype):
            return self._make(f"from_{dtype.name}.f32", dtype, bits)
        places, right = self.number(spare, INDEX), "logical" if dtype.kind == "u" else "arithmetic"
        high = self._make("shift_left.i32", INDEX, bits, places)
        return self._make(f"shift_right_{right}.i32", dtype, high, places)

    def to_bits(self, x: Value, dtype: np.dtype) -> Value:
        """The inverse of `from_bits`, which first rounds a float to `dtype`."""
        if is_float(dtype) and dtype.itemsize < 4:
            return self._make(f"to_{dtype.name}.f32", INDEX, x)
        return x

    def compute(self, name: str, *reads: Value, dtype: np.dtype | None = None) -> Value:
        """An operation on the lanes of the last operand, by default with a result of its type."""
        kind = lanes(reads[-1].dtype)
        if name in _TESTS:
            return self._make(f"{name}.{kind}", BOOL, *reads)
        dtype = reads[-1].dtype if dtype is None else dtype
        result = self._make(f"{name}.{kind}", dtype, *reads)
        is_narrow = dtype.itemsize < 4 and dtype != BOOL
        return self.from_bits(self.to_bits(result, dtype), dtype) if is_narrow else result

    def convert(self, x: Value, dtype: np.dtype) -> Value:
        if x.dtype == dtype:
            return x
        if dtype == BOOL:
            return self.compute("ne", x, self.number(0, x.dtype))
        if is_float(x.dtype) and not is_float(dtype) and dtype.itemsize < 4:
            info = np.iinfo(dtype)
            low, high = self.number(info.min, INDEX), self.number(info.max, INDEX)
            x = self.compute("min", self.compute("max", self.convert(x, INDEX), low), high)
        return self.compute(f"to_{lanes(dtype)}", x, dtype=dtype)

    def text(
        self,
        stores: dict[Source, Value],
        sent: Sequence[Value] = (),
        scatters: Sequence[Scatter] = (),
        required: Value | None = None,
        complaint: str = "",
    ) -> tuple[str, list[int], int]:
        """The program, the keys of its arrays, and how many of the first it changes.

        Each value that is `sent` has a sum of its own. The program fails with the `complaint`
        where a `required` value is false.
        """
        ends = [Value("require", BOOL, (), [self._spread(required)])] if required else []
        for to, x in stores.items():
            name, place = ("set", to.key) if to.is_field else ("store", to)
            ends.append(Value(name, to.dtype, (place,), [self._spread(self.to_bits(x, to.dtype))]))
        ends += [Value("send", x.dtype, (k,), [self._spread(x)]) for k, x in enumerate(sent)]
        for name, to, at, x in scatters:
            reads = self._spread(x), self._spread(at)
            is_total = name == "add" and not at.varies
            ends.append(Value("total" if is_total else name, to.dtype, (to,), reads))
        needed, steps = set(ends), [*self._values.values(), *ends]
        for value in reversed(steps):
            needed.update(value.reads if value in needed else ())
        steps = [value for value in steps if value in needed]
        setup = [value for value in steps if value.is_spread or not value.varies]
        body = [value for value in steps if value.varies and not value.is_spread]

        changes = (x for x in body if x.name in ("store", "put", "add", "total", "count"))
        changed = dict.fromkeys(cast(Source, x.fields[0]) for x in changes)
        sources = {source: k for k, source in enumerate(changed)}
        last_use = {x: value for value in setup + body for x in value.reads}
        registers: dict[Value, int] = {}
        free: list[int] = []

        def write(value: Value) -> str:
            reads = [registers[x] for x in value.reads]
            if value not in ends:
                register = free.pop() if free else max(registers.values(), default=0) + 1
                reads.insert(0, registers.setdefault(value, register))
            # Every chunk of synapses reads what the setup spreads, so those registers stay in use.
            done = (x for x in dict.fromkeys(value.reads) if last_use[x] is value)
            free.extend(registers[x] for x in done if not x.is_spread)
            fields = [
                sources.setdefault(field, len(sources)) if isinstance(field, Source) else field
                for field in value.fields
            ]
            return " ".join(map(str, [value.name, reads[0], *fields, *reads[1:]])) + ";"

        text = "|".join("".join(map(write, part)) for part in (setup, body))
        if len(sources) + len(sent) > _MOST_ARRAYS:
            raise UnsupportedError("so many arrays")
        return f"{text}|{complaint}", [source.key for source in sources], len(changed)
