"""SONATA's edges: an HDF5 file, and a table of what the edges of each type share."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5, where
from .circuit import TYPE, CircuitFiles
from .columns import Chosen
from .edges import Edges
from .errors import listing, pick, quote, warn
from .neurons import MOST_NEURONS, Ends
from .options import NEURONS, Options
from .unpack import Input

_ENDS = ("source_node_id", "target_node_id")
_DYNAMICS = "dynamics_params"
# A model whose weights are conductances, and a JSON file whose name does not suggest inhibition.
_UNSIGNED = re.compile(r"(?i)exp2?syn (?!.*(gaba|(?<!to)inh))")


def read(found: Input, options: Options) -> Edges:
    """Reads any HDF5 file: as SONATA if it has SONATA's groups of edges, or else as datasets."""
    with hdf5.opened(found.seekable()) as root:
        populations = hdf5.children(hdf5.children(root).get("edges"))
        listed = (hdf5.children(group).keys() & _ENDS for group in populations.values())
        if options.variable is not None or not any(listed):
            return hdf5.read_datasets(found, root, options)
        own = "weight", "delay", "where", "population", "edge_types"
        options.expect_only("SONATA", *own, *NEURONS)
        name = pick("population", options.population, list(populations))
        group, files = populations[name], CircuitFiles(found, options.edge_types)
        pre, post = (hdf5.array(found, group, name) for name in _ENDS)
        if pre.ndim != 1 or pre.shape != post.shape:
            raise ValueError(f"the sources have shape {pre.shape}, and the targets {post.shape}")
        edges = _Attributes(found, group, pre.size, files, name)
        edges.keep(options)
        weights, weight = _weights(found.name, edges, options.weight)
        delays, delay = _delays(edges, options)
        nodes = [hdf5.text(group[name], "node_population") for name in _ENDS]
    lasts = [int(ids.max()) if ids.size else -1 for ids in (pre, post)]
    if not options.has_labels and not options.shape and max(lasts) < MOST_NEURONS:
        sizes = zip(files.sizes(nodes), lasts, strict=True)
        rows, cols = (max(size, last + 1) for size, last in sizes)
        shape = (max(rows, cols),) * 2 if nodes[0] == nodes[1] else (rows, cols)
        options = replace(options, shape=shape)
    ends = replace(Ends.of(pre[edges.kept], post[edges.kept]), from_zero=True)
    chosen = Chosen(0, 1, 2 if weight else None, 3 if delay else None, [*_ENDS, weight, delay])
    return Edges.listed("sonata", found.name, ends, (weights, delays), chosen, options)


def _weights(file: str, edges: "_Attributes", wanted: object) -> tuple[NDArray[Any] | None, str]:
    """The weights, and what they are the product of."""
    if wanted is False:
        return None, ""
    if wanted is None:
        # An edge stands for `nsyns` synapses, each of the weight `syn_weight`.
        factors = {"syn_weight": edges.get("syn_weight"), "nsyns": edges.get("nsyns", default=1)}
        if factors["syn_weight"] is None:
            table = "" if edges.types else "name the table of types with `edge_types`, or "
            warn(
                f"{file}: the edges have no syn_weight, so each synapse counts 1: {table}choose "
                f"with `weight` among {listing(edges.names())}, or pass `weight=False`"
            )
    else:
        factors = {str(wanted): edges.chosen("weight", str(wanted))}
    if wanted != "nsyns":
        factors["sign"] = edges.get(f"{_DYNAMICS}/sign", default=1)
    known = {name: values for name, values in factors.items() if values is not None}
    weights = reduce(np.multiply, known.values()) if known else None
    lost = edges.unknown_signs() if wanted is None else []
    if lost and ("sign" in known or weights is None or not (weights < 0).any()):
        warn(
            f"{file}: {listing(lost)} may make weights negative, but could not be found: put the "
            "files beside the edges, or name the attribute to take as it is with `weight`"
        )
    return weights, " * ".join(known)


def _delays(edges: "_Attributes", options: Options) -> tuple[NDArray[Any] | None, str]:
    if options.delay is False:
        return None, ""
    if options.delay is not None:
        return edges.chosen("delay", str(options.delay)), str(options.delay)
    # PyNN counts the delay among a synapse's parameters.
    for name in ["delay", f"{_DYNAMICS}/delay"][: 2 if options.step_ms else 1]:
        if (delays := edges.get(name)) is not None:
            return delays, name
    return None, ""


class _Attributes:
    """An edge has an attribute in its group, or else by its type."""

    def __init__(
        self, found: Input, edges: Any, count: int, files: CircuitFiles, name: str
    ) -> None:
        self._found, self._edges, self._count = found, edges, count
        self._own = hdf5.children(edges)
        groups = {n: g for n, g in self._own.items() if hasattr(g, "keys") and n[:4] != "indi"}
        self._groups = {int(n): _datasets(g) for n, g in groups.items() if n.isdecimal()}
        if not self._groups and len(groups) < 2:
            self._groups = {0: _datasets(next(iter(groups.values()), edges))}
        self._parameters = cache(files.parameters)
        self.types = files.types(name) or {}
        self.kept: Any = slice(None)

    def names(self) -> list[str]:
        stored = [name for group in self._groups.values() for name in group]
        return list(dict.fromkeys([*stored, *self.types]))

    def keep(self, options: Options) -> None:
        """Leaves out the edges that are not wanted."""
        names = list(dict.fromkeys([TYPE, *_ENDS, *self.names()]))

        def load(k: int) -> where.Coded:
            if names[k] in self._own:
                return where.coded(self._each(names[k]))
            distinct, places = [None], np.zeros(self._count, int)
            for members, values, positions in self._parts(names[k]):
                some, codes = where.coded(values)
                places[members] = codes[positions] + len(distinct)
                distinct += some
            return distinct, places

        self.kept = where.lines(self._found.name, names, len(names), load, options)

    def _each(self, name: str) -> NDArray[Any]:
        values = hdf5.array(self._found, self._edges, name)
        if values.shape != (self._count,) or values.dtype.kind not in "iu":
            raise ValueError(f"{name} is not {self._count} integers, one for each edge")
        return np.asarray(values[self.kept])

    def _by_type(self, name: str) -> dict[str, Any]:
        prefix, _, key = name.partition("/")
        if prefix != _DYNAMICS or not key:
            return self.types.get(name.lower(), {})
        files = self.types.get(_DYNAMICS, {})
        held = {kind: self._parameters(file) or {} for kind, file in files.items()}
        return self.types.get(key.lower(), {}) | {k: p[key] for k, p in held.items() if key in p}

    def _parts(self, name: str) -> list[tuple[NDArray[np.bool_], NDArray[Any], NDArray[Any]]]:
        """For each source of an attribute: a mask of edges, values, and each edge's position."""
        parts, known = [], np.zeros(self._count, bool)[self.kept]
        if groups := {k: group[name] for k, group in self._groups.items() if name in group}:
            # One group needs no ids, and has its edges in their order.
            sole = len(self._groups) == 1
            ids = None if sole and "edge_group_id" not in self._own else self._each("edge_group_id")
            indexed = not sole or "edge_group_index" in self._own
            places = (
                self._each("edge_group_index") if indexed else np.arange(self._count)[self.kept]
            )
        for k, dataset in groups.items():
            stored = hdf5.contents(self._found, dataset)
            members = ~known if ids is None else ids == k
            if stored.ndim != 1 or not (indexed or stored.size == self._count):
                raise ValueError(f"{name} has shape {stored.shape}, expected a value for each edge")
            positions = places[members]
            if positions.size and not 0 <= positions.min() <= positions.max() < stored.size:
                raise ValueError(f"an edge_group_index is beyond the {stored.size} of group {k}")
            parts.append((members, stored, positions))
            known = known | members
        if not (parts and known.all()) and (by_type := self._by_type(name)):
            kinds, positions = np.unique(self._each(TYPE), return_inverse=True)
            texts = np.array([str(by_type.get(str(kind), "")) for kind in kinds.tolist()])
            members = ~known & (texts != "")[positions]
            parts.append((members, texts, positions[members]))
        return parts

    def chosen(self, option: str, wanted: str) -> NDArray[Any]:
        if (values := self.get(wanted)) is None:
            raise ValueError(f"`{option}` is {wanted!r}, expected one of {listing(self.names())}")
        return values

    def get(self, name: str, default: float | None = None) -> NDArray[Any] | None:
        """The number for each edge, or `None` if no edge has one."""
        known = np.zeros(self._count, bool)[self.kept]
        if not (parts := self._parts(name)):
            return None
        values = np.full(known.size, default or 0.0)
        for members, stored, positions in parts:
            if stored.dtype.kind == "U":
                used = np.bincount(positions, minlength=stored.size) > 0
                stored = np.array([_number(name, t) for t in np.where(used, stored, "0").tolist()])
            elif stored.dtype.kind not in "biuf":
                raise ValueError(f"the dataset {name} does not hold real numbers")
            values[members], known[members] = stored[positions], True
        if default is None and not known.all():
            kind = self._each(TYPE)[~known].min()
            raise ValueError(f"the edges of type {kind} have no {name}: check `edge_types`")
        return values

    def unknown_signs(self) -> list[str]:
        """The JSON files that are missing, of the types whose weight may be no conductance."""
        files, models = (self.types.get(name, {}) for name in (_DYNAMICS, "model_template"))
        named = {k: f for k, f in files.items() if not _UNSIGNED.match(f"{models.get(k)} {f}")}
        lost = {kind: file for kind, file in named.items() if self._parameters(file) is None}
        kinds = map(str, np.unique(self._each(TYPE))) if lost and TYPE in self._own else ()
        return list(dict.fromkeys(lost[kind] for kind in kinds if kind in lost))


def _datasets(group: Any) -> dict[str, Any]:
    held = hdf5.children(group)
    inner = hdf5.children(held.get(_DYNAMICS))
    held |= {f"{_DYNAMICS}/{name}": dataset for name, dataset in inner.items()}
    return {name: dataset for name, dataset in held.items() if hasattr(dataset, "dtype")}


def _number(name: str, text: str) -> float:
    with suppress(ValueError):
        return float(text.replace(",", "."))
    raise ValueError(f"the {name} of an edge type is {quote(text)}, expected a number")
