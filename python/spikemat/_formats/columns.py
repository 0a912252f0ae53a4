"""Which columns of a list hold the source, the target, the weight and the delay."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import product
from typing import NamedTuple

from .errors import listing, warn
from .options import Options

STEPS = "delay_steps"
"""The name under which delays are written in steps."""

ENDS = ("source", "target")
_ROLES = (*ENDS, "weight", "delay")
_PAIRS = [
    ENDS,
    ("sources", "targets"),
    ("pre", "post"),
    ("from", "to"),
    ("presynaptic", "postsynaptic"),
    ("src", "dst"),
    ("src", "tgt"),
    ("sender", "receiver"),
    ("sending", "receiving"),
    ("origin", "destination"),
]
_ROLE_OF = {word: role for pair in _PAIRS for word, role in zip(pair, ENDS, strict=True)}
_AXES = [("i", "j"), ("row", "col"), ("row", "column")]
# The words that may go with `pre` and `post`, by how surely they tell one neuron from another.
_IDS = "ids?|gid|index|idx|root|pt|body|bodyid|skeleton|skid|segment|node|neurons?|cells?"
_NAMES = f"{_IDS}|names?|labels?"
_GROUPS = f"{_NAMES}|types?|class|areas?|regions?|populations?|groups?|layers?"
_COMPANIONS = [re.compile(rf"(({words})_)*") for words in ("", _IDS, _NAMES, _GROUPS)]
_AXIS, _VAGUE = 2, 3

_BRACKETS = r"(_?[(\[].*[)\]])?"
_UNIT = r"_?[(\[]?(ms|msec|milliseconds|s|sec|seconds|[uμ]s|steps)[)\]]?"
# The better names come first.
_VALUES = {
    "weight": [
        f"weights?{_BRACKETS}",
        f"(w|syn(apse|aptic)?_?weights?|syn_count|synapses|count){_BRACKETS}",
        "weights?_[mnpuμ][sav]|(edge|conn|connection)_weight|(n|num)_?syn(s|apses)?|synapse_count",
    ],
    "delay": [
        rf"delays?(_ms|_?\(ms\)|_?\[ms\])?|{STEPS}",
        f"((syn|synapse|synaptic|axonal|conduction)_)?delays?({_UNIT})?",
    ],
}
_MS = {"s": 1e3, "sec": 1e3, "seconds": 1e3, "us": 1e-3, "μs": 1e-3, "steps": None}


class Chosen(NamedTuple):
    """Positions of columns."""

    source: int
    target: int
    weight: int | None
    delay: int | None
    names: Sequence[str] = ()

    @property
    def delay_unit(self) -> float | None:
        """How many milliseconds a delay of 1 is, or `None` if it is a step."""
        words = _words(self.names[self.delay]) if self.names and self.delay is not None else []
        return _MS.get(words[-1], 1.0) if words[1:] else 1.0

    def described(self) -> dict[str, str | int]:
        used = ((role, k) for role, k in zip(_ROLES, self[:4], strict=True) if k is not None)
        return {role: self.names[k] if self.names else k for role, k in used}


def _plain(name: str) -> str:
    return re.sub(r"[\s.-]+", "_", name.strip().casefold())


def _words(name: str) -> list[str]:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return [word for word in words if word != "synaptic"]


def _rank(words: Iterable[str]) -> int | None:
    joined = "".join(f"{word}_" for word in words)
    return next((k for k, usual in enumerate(_COMPANIONS) if usual.fullmatch(joined)), None)


def roles_in(text: str) -> list[str]:
    """What the words of a text such as `post/pre` stand for."""
    return [_ROLE_OF[word] for word in _words(text) if word in _ROLE_OF]


def role_of(name: str) -> str | None:
    """Whether a name, such as `bodyId_pre` or "Target area", is that of sources or of targets."""
    roles = roles_in(name)
    return roles[0] if len(roles) == 1 and names_neurons(name) else None


def names_neurons(name: str) -> bool:
    """Whether a name, such as `id` or `pre`, stands above neurons and is not that of one."""
    words = _words(name)
    return bool(words) and _rank(word for word in words if word not in _ROLE_OF) is not None


class _End(NamedTuple):
    """A column that may hold sources or targets. The lower its rank, the likelier that is."""

    column: int
    rank: int
    word: str
    others: list[str]


def _ends(role: str, names: Sequence[str]) -> list[_End]:
    found, side = [], ENDS.index(role)
    prefixes = f"{ENDS[side]}_", ("pre_", "post_")[side]
    for k, name in enumerate(names):
        if len(name) > 100 or not re.search(r"[^\W\d]", name):
            continue
        words = _words(name)
        if any([pair[side]] == words for pair in _AXES):
            found.append(_End(k, _AXIS, words[0], []))
        elif word := next((word for word in words if _ROLE_OF.get(word) == role), None):
            words.remove(word)
            if (rank := _rank(words)) is not None or _plain(name).startswith(prefixes):
                found.append(_End(k, _VAGUE if rank is None else rank, word, words))
    return found


def _called(wanted: str, names: Sequence[str]) -> list[int]:
    exact = [k for k, name in enumerate(names) if name == wanted]
    return exact or [k for k, name in enumerate(names) if _plain(name) == _plain(wanted)]


def candidates(role: str, names: Sequence[str], wanted: object = None) -> list[int]:
    """The columns that have the `wanted` name, or else one that is usual for this end."""
    if isinstance(wanted, str):
        return _called(wanted, names)
    return [end.column for end in sorted(_ends(role, names), key=lambda end: end.rank)]


def are_named(names: Sequence[str], options: Options) -> bool:
    """Whether some of `names` are those of a source and of a target."""
    return all(candidates(role, names, getattr(options, role)) for role in ENDS)


def are_positions(names: Sequence[str]) -> bool:
    """Whether the names are 0, 1, 2 and so on, which pandas gives where it has none."""
    return len(names) > 1 and all(name == str(k) for k, name in enumerate(names))


def by_name(file: str, names: Sequence[str], numeric: Collection[int], options: Options) -> Chosen:
    """Chooses among the columns of `file`, of which the `numeric` ones hold numbers."""
    chosen = _given(names, len(names), options)
    index = int(not any(names[:1]))
    if not chosen.keys() & ENDS and are_positions(names[index:]):
        return _in_order(chosen, range(index, len(names)), numeric)._replace(names=names)
    vague = _choose_ends(names, chosen)
    for role, patterns in _VALUES.items():
        free = [] if role in chosen else _unused(names, chosen)
        matches = ([k for k in free if re.fullmatch(p, _plain(names[k]))] for p in patterns)
        if (found := next(filter(None, matches), []))[1:]:
            raise _undecided(role, names, found)
        chosen.setdefault(role, found[0] if found else None)
    unused = _unused(names, chosen)
    spare = [names[k] for k in unused if k in numeric]
    if chosen["weight"] is None and options.weight is None and spare:
        warn(
            f"{file}: no column is named as a weight, so each line counts 1: "
            f"choose with `weight` among {listing(spare)}, or pass `weight=False`"
        )
    unknown = [names[k] for k in unused if not roles_in(names[k])]
    if vague and sum(map(names_neurons, (re.sub(r"\d|\b.\b", "", n) for n in unknown))) > 1:
        warn(
            f"{file}: {listing(vague)} are taken for the neurons: choose with `source` and "
            f"`target` among {listing(names)}"
        )
    return _chosen(chosen)._replace(names=names)


def _unused(names: Sequence[str], chosen: dict[str, int | None]) -> list[int]:
    return [k for k, name in enumerate(names) if name and k not in chosen.values()]


def _choose_ends(names: Sequence[str], chosen: dict[str, int | None]) -> list[str]:
    """Chooses the pair with the best names, and returns those that may be of mere attributes."""
    ends = []
    for role in ENDS:
        if (given := chosen.get(role)) is not None:
            ends.append([_End(given, 0, "", [])])
        elif found := [end for end in _ends(role, names) if end.column not in chosen.values()]:
            ends.append(sorted(found, key=lambda end: end.rank)[:100])
        else:
            raise _undecided(role, names, [])

    def cost(pair: tuple[_End, ...]) -> tuple[int, bool, int]:
        pre, post = pair
        alike = pre.others == post.others and (pre.word, post.word) in _PAIRS + _AXES
        return max(pre.rank, post.rank), not alike, pre.rank + post.rank

    least = min(map(cost, product(*ends)))
    best = [pair for pair in product(*ends) if cost(pair) == least]
    for role, each in zip(ENDS, zip(*best, strict=True), strict=True):
        if (columns := sorted({end.column for end in each}))[1:]:
            raise _undecided(role, names, columns)
        chosen[role] = columns[0]
    return [names[end.column] for end in best[0] if end.rank == _VAGUE]


def _undecided(role: str, names: Sequence[str], found: list[int]) -> ValueError:
    fault = f"{listing(names[k] for k in found)} may each be" if found else "no column is"
    other = "" if found else ", or pass `dense=True` if this is a matrix"
    return ValueError(f"{fault} the {role}: choose with `{role}` among {listing(names)}{other}")


def by_position(count: int, numeric: Collection[int], options: Options) -> Chosen:
    """Chooses among columns with no names: source, target, weight and delay come in that order."""
    if count < 2:
        raise ValueError("there is one column, expected a source and a target")
    return _in_order(_given([], count, options), range(count), numeric)


def _in_order(chosen: dict[str, int | None], columns: range, numeric: Collection[int]) -> Chosen:
    for usual, role in enumerate(_ROLES, columns.start):
        free = [k for k in columns[:4] if k not in chosen.values()]
        if role in ENDS and role not in chosen:
            if not free:
                raise ValueError(f"no column is left for the {role}")
            chosen[role] = free[0]
        present = usual in free and (role == "weight" or usual in numeric)
        chosen.setdefault(role, usual if present else None)
    return _chosen(chosen)


def _given(names: Sequence[str], count: int, options: Options) -> dict[str, int | None]:
    """The columns that the user chose."""
    chosen: dict[str, int | None] = {}
    for role in _ROLES:
        if (wanted := getattr(options, role)) is False:
            chosen[role] = None
        elif wanted is not None:
            if (k := position(f"`{role}` is", wanted, names, count)) in chosen.values():
                raise ValueError(f"`{role}` is {wanted!r}, a column that is chosen twice")
            chosen[role] = k
    return chosen


def position(what: str, wanted: str | int, names: Sequence[str], count: int) -> int:
    """The one among `count` columns that a user means."""
    found = _called(wanted, names) if isinstance(wanted, str) else [int(wanted)]
    if len(found) != 1 or found[0] >= count:
        there = listing(names) if names else f"0 to {count - 1}, with no names"
        raise ValueError(f"{what} {wanted!r}, expected one of the columns: {there}")
    return found[0]


def _chosen(chosen: dict[str, int | None]) -> Chosen:
    source, target = chosen["source"], chosen["target"]
    assert source is not None
    assert target is not None
    return Chosen(source, target, chosen["weight"], chosen["delay"])
