"""Which columns of a table hold the source, the target, the weight and the delay."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .errors import listing, warn
from .options import Options

STEPS = "delay_steps"
"""The one name of delays that are not in milliseconds."""

_NAMES = {
    "source": re.compile(r"source|pre|from|i|row|(pre|source)_.*"),
    "target": re.compile(r"target|post|to|j|col|column|(post|target)_.*"),
    "weight": re.compile(r"(weights?|w|syn_weight|syn_count|synapses|count)(_?[(\[].*[)\]])?"),
    "delay": re.compile(rf"delays?(_ms|_?\(ms\)|_?\[ms\])?|{STEPS}"),
}


class Chosen(NamedTuple):
    """Positions of columns."""

    source: int
    target: int
    weight: int | None
    delay: int | None
    in_steps: bool = False


def _plain(name: str) -> str:
    return re.sub(r"[\s.-]+", "_", name.strip().casefold())


def candidates(role: str, names: Sequence[str], wanted: object = None) -> list[int]:
    """The columns that have the `wanted` name, or else one that is usual for `role`."""
    if not isinstance(wanted, str):
        return [k for k, name in enumerate(names) if _NAMES[role].fullmatch(_plain(name))]
    exact = [k for k, name in enumerate(names) if name == wanted]
    return exact or [k for k, name in enumerate(names) if _plain(name) == _plain(wanted)]


def are_named(names: Sequence[str], options: Options) -> bool:
    """Whether some of `names` are those of a source and of a target."""
    return all(candidates(role, names, getattr(options, role)) for role in ("source", "target"))


def by_name(file: str, names: Sequence[str], numeric: Collection[int], options: Options) -> Chosen:
    """Chooses among the columns of `file`, of which the `numeric` ones hold numbers."""
    chosen = _given(names, len(names), options)
    for role in _NAMES:
        if role in chosen:
            continue
        found = [k for k in candidates(role, names) if k not in chosen.values()]
        if len(found) > 1 or (not found and role in ("source", "target")):
            fault = f"{listing(names[k] for k in found)} may each be" if found else "no column is"
            raise ValueError(f"{fault} the {role}: choose with `{role}` among {listing(names)}")
        chosen[role] = found[0] if found else None
    spare = [names[k] for k in numeric if k not in chosen.values() and names[k]]
    if chosen["weight"] is None and options.weight is None and spare:
        warn(
            f"{file}: no column is named as a weight, so each line counts 1: "
            f"choose with `weight` among {listing(spare)}, or pass `weight=False`"
        )
    delay = chosen["delay"]
    return _chosen(chosen, delay is not None and _plain(names[delay]) == STEPS)


def by_position(count: int, numeric: Collection[int], options: Options) -> Chosen:
    """Chooses among columns with no names: source, target, weight and delay come in that order."""
    if count < 2:
        raise ValueError("there is one column, expected a source and a target")
    chosen = _given([], count, options)
    for usual, role in enumerate(_NAMES):
        free = [k for k in range(min(count, 4)) if k not in chosen.values()]
        if role in ("source", "target") and role not in chosen:
            if not free:
                raise ValueError(f"no column is left for the {role}")
            chosen[role] = free[0]
        present = usual in free and (role == "weight" or usual in numeric)
        chosen.setdefault(role, usual if present else None)
    return _chosen(chosen, False)


def _given(names: Sequence[str], count: int, options: Options) -> dict[str, int | None]:
    """The columns that the user chose."""
    chosen: dict[str, int | None] = {}
    for role in _NAMES:
        if (wanted := getattr(options, role)) is False:
            chosen[role] = None
        elif wanted is not None:
            found = candidates(role, names, wanted) if isinstance(wanted, str) else [int(wanted)]
            if len(found) != 1 or found[0] >= count:
                there = listing(names) if names else f"0 to {count - 1}, with no names"
                raise ValueError(f"`{role}` is {wanted!r}, expected one of the columns: {there}")
            if found[0] in chosen.values():
                raise ValueError(f"`{role}` is {wanted!r}, a column that is chosen twice")
            chosen[role] = found[0]
    return chosen


def _chosen(chosen: dict[str, int | None], in_steps: bool) -> Chosen:
    source, target = chosen["source"], chosen["target"]
    assert source is not None
    assert target is not None
    return Chosen(source, target, chosen["weight"], chosen["delay"], in_steps)
