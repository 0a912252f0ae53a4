"""This module reads a program that XLA has fused and scheduled, and moves parts of it into calls.

The numbers are those of the fields in XLA's `hlo.proto` and `xla_data.proto`. They cannot change,
because XLA must go on reading the programs that it has stored.
"""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from .protobuf import Message

_NAME = 1
_COMPUTATIONS, _MAIN, _SCHEDULE, _ALIASES, _DONORS = 3, 6, 7, 8, 18  # of a module
_ENTRIES, _KEY, _VALUE, _IDS = 1, 1, 2, 1  # of a map, an entry, and a sequence in the schedule
_INSTRUCTIONS, _SIGNATURE, _COMPUTATION_ID, _ROOT = 2, 4, 5, 6  # of a computation
_PARAMETERS, _RESULT, _PARAMETER_NAMES = 1, 2, 3  # of a signature
_OPCODE, _SHAPE, _PARAMETER, _INDEX, _TARGET, _ID = 2, 3, 9, 13, 28, 35  # of an instruction
_OPERANDS, _PREDECESSORS, _CALLED, _CONFIG, _ATTRIBUTES = 36, 37, 38, 43, 68
_TYPE, _DIMENSIONS, _ELEMENTS = 2, 3, 4  # of a shape
_INTEGERS, _TUPLE = range(1, 10), 13  # types, the first of which is the boolean
_PARTITIONS = "outer_dimension_partitions"


@dataclass(eq=False, repr=False)
class Instruction:
    """An operation, with those whose results it takes and any others that must run before it."""

    message: Message
    operands: list["Instruction"] = field(default_factory=list)
    predecessors: list["Instruction"] = field(default_factory=list)
    called: list["Computation"] = field(default_factory=list)

    @cached_property
    def opcode(self) -> str:
        return self.message.text(_OPCODE)

    @cached_property
    def shape(self) -> Message:
        return self.message.message(_SHAPE)

    @cached_property
    def size(self) -> int:
        """How many elements its result has, or one for a tuple."""
        return math.prod(self.shape.numbers(_DIMENSIONS))

    @property
    def is_integer(self) -> bool:
        return self.shape.number(_TYPE) in _INTEGERS

    @property
    def target(self) -> str:
        """The handler's name, if this is a custom call."""
        return self.message.text(_TARGET)

    @property
    def attributes(self) -> set[str]:
        """The names of its frontend attributes."""
        return {each.text(_KEY) for each in self.message.message(_ATTRIBUTES).messages(_ENTRIES)}

    @property
    def is_split(self) -> bool:
        """Whether XLA splits it among its threads."""
        return not self.target and f'"{_PARTITIONS}":["' in self.message.text(_CONFIG)

    def unsplit(self) -> None:
        config = json.loads(self.message.text(_CONFIG)) | {_PARTITIONS: []}
        self.message.set(_CONFIG, [json.dumps(config)])


class Computation:
    """A function. It has an `order` if XLA runs it, and none if it is the inside of a kernel."""

    root: Instruction
    """What it returns. This is known once the instructions have been read."""

    def __init__(
        self, message: Message, order: list[int], others: dict[int, "Computation"]
    ) -> None:
        self.message, self.order, self._others = message, order, others
        self.id = message.number(_COMPUTATION_ID)

    @cached_property
    def instructions(self) -> list[Instruction]:
        """They are in the order in which they run. Most functions never need to be read."""
        found: dict[int, Instruction] = {}
        for each in self.message.messages(_INSTRUCTIONS):
            found[each.number(_ID)] = Instruction(
                each,
                [found[k] for k in each.numbers(_OPERANDS)],
                [found[k] for k in each.numbers(_PREDECESSORS)],
                [self._others[k] for k in each.numbers(_CALLED)],
            )
        self.root = found[self.message.number(_ROOT)]
        return [found[k] for k in self.order or found]

    def store(self) -> None:
        """Writes the instructions into the message. The upper half of their ids is its own id."""
        ids = {each: self.id << 32 | k for k, each in enumerate(self.instructions)}
        for each, key in ids.items():
            each.message.set(_NAME, [each.message.text(_NAME) or f"{each.opcode}_{key}"])
            each.message.set(_ID, [key]).set(_CALLED, [x.id for x in each.called])
            each.message.set(_OPERANDS, [ids[x] for x in each.operands])
            each.message.set(_PREDECESSORS, [ids[x] for x in each.predecessors])
        self.message.set(_INSTRUCTIONS, [each.message for each in ids])
        self.message.set(_ROOT, [ids[self.root]])
        self.order = list(ids.values())


class Module:
    """A whole program. Each of its computations comes after those that it calls."""

    def __init__(self, data: bytes) -> None:
        self._message = Message(data)
        entries = self._message.message(_SCHEDULE).messages(_ENTRIES)
        orders = {each.number(_KEY): each.message(_VALUE).numbers(_IDS) for each in entries}
        found: dict[int, Computation] = {}
        for message in self._message.messages(_COMPUTATIONS):
            key = message.number(_COMPUTATION_ID)
            found[key] = Computation(message, orders.get(key, []), found)
        self.computations, self.main = list(found.values()), found[self._message.number(_MAIN)]

    @property
    def has_donations(self) -> bool:
        """Whether it may take over the memory of any argument."""
        return any(self._message.message(k).messages(_ENTRIES) for k in (_ALIASES, _DONORS))

    def outline(self, caller: Computation, first: Instruction, last: Instruction) -> None:
        """Replaces a stretch of instructions by a call of them. `caller.store` must follow."""
        everything = caller.instructions
        start, end = everything.index(first), everything.index(last) + 1
        staying = [x for x in everything[start:end] if x.opcode in ("parameter", "constant")]
        part, later = [x for x in everything[start:end] if x not in staying], everything[end:]
        used = {caller.root, *(x for each in later for x in each.operands)}
        results = [each for each in part if each in used]
        # A constant moves ahead of the call, so whatever needs it must wait in its stead.
        for constant in (x for x in staying if x.predecessors):
            for each in everything[start:]:
                if constant in each.operands or constant in each.predecessors:
                    each.predecessors = _unique([*each.predecessors, *constant.predecessors])
            constant.predecessors = []

        call = self._call(part, results)
        self.computations.insert(self.computations.index(caller), call.called[0])
        taken = {x: _new("get-tuple-element", x.shape, [call]) for x in results}
        for k, element in enumerate(taken.values()):
            element.message.set(_INDEX, [k])
        for each in later:
            each.operands = [taken.get(x, x) for x in each.operands]
            each.predecessors = _unique(call if x in part else x for x in each.predecessors)
        caller.instructions = [*everything[:start], *staying, call, *taken.values(), *later]
        caller.root = taken.get(caller.root, caller.root)

    def _call(self, part: Sequence[Instruction], results: list[Instruction]) -> Instruction:
        """A call of a new function, which takes over the instructions and returns a tuple."""
        given = _unique(x for each in part for x in each.operands if x not in part)
        earlier = _unique(x for each in part for x in each.predecessors if x not in part)
        parameters = {x: _new("parameter", x.shape, []) for x in given}
        for k, parameter in enumerate(parameters.values()):
            parameter.message.set(_PARAMETER, [k])
        for each in part:
            each.operands = [parameters.get(x, x) for x in each.operands]
            each.predecessors = [x for x in each.predecessors if x in part]

        key = max(each.id for each in self.computations) + 1
        shape = Message().set(_TYPE, [_TUPLE]).set(_ELEMENTS, [x.shape for x in results])
        signature = Message().set(_PARAMETERS, [x.shape for x in given]).set(_RESULT, [shape])
        signature.set(_PARAMETER_NAMES, ["parameter"] * len(given))
        message = Message().set(_NAME, [f"small_call.{key}"]).set(_COMPUTATION_ID, [key])
        callee = Computation(message.set(_SIGNATURE, [signature]), [], {})
        callee.root = _new("tuple", shape, results)
        callee.instructions = [*parameters.values(), *part, callee.root]
        callee.store()
        return Instruction(_new("call", shape, []).message, given, earlier, [callee])

    def __bytes__(self) -> bytes:
        entries = [
            Message().set(_KEY, [each.id]).set(_VALUE, [Message().set(_IDS, each.order)])
            for each in self.computations
            if each.order
        ]
        self._message.set(_SCHEDULE, [Message().set(_ENTRIES, entries)])
        return bytes(self._message.set(_COMPUTATIONS, [x.message for x in self.computations]))


def _new(opcode: str, shape: Message, operands: list[Instruction]) -> Instruction:
    """It gets its name and its id when it is stored."""
    return Instruction(Message().set(_OPCODE, [opcode]).set(_SHAPE, [shape]), operands)


def _unique(instructions: Iterable[Instruction]) -> list[Instruction]:
    return list(dict.fromkeys(instructions))
