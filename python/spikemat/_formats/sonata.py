"""SONATA's edges: an HDF5 file, and a table of what the edges of each type share."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import dialect, hdf5, unpack
from .edges import Edges
from .errors import listing, pick, quote, warn
from .neurons import Ends
from .options import NEURONS, Options
from .unpack import Input

_TYPE = "edge_type_id"
_ENDS = ("source_node_id", "target_node_id")


def read(found: Input, options: Options) -> Edges:
    options.expect_only("SONATA", "weight", "delay", "population", "edge_types", *NEURONS)
    with hdf5.opened(found.seekable()) as root:
        if "edges" not in (top := hdf5.children(root)):
            raise ValueError(f"the HDF5 file has no `edges` as SONATA's do, but {listing(top)}")
        populations = hdf5.children(top["edges"])
        group = populations[pick("population", options.population, list(populations))]
        pre, post = (hdf5.array(found, group, name) for name in _ENDS)
        if pre.ndim != 1 or pre.shape != post.shape:
            raise ValueError(f"the sources have shape {pre.shape}, and the targets {post.shape}")
        attributes = _Attributes(found, group, pre.size, options)
        weights = attributes.chosen("weight", options.weight)
        if options.weight is None:
            # An edge stands for `nsyns` synapses, each of the weight `syn_weight`.
            weights, count = attributes.get("syn_weight"), attributes.get("nsyns", default=1)
            if weights is None and attributes.types is None:
                advice = "name it with `edge_types`, or choose with `weight`"
                warn(f"{found.name}: the edges have no syn_weight, nor a table of types: {advice}")
            if count is not None:
                weights = count if weights is None else weights * count
        delays = attributes.chosen("delay", options.delay)
        if options.delay is None:
            delays = attributes.get("delay")
        names = [hdf5.text(group[name], "node_population") for name in _ENDS]
    ends = replace(Ends.of(pre, post), from_zero=True)
    if options.labels is None and max(pre.max(initial=0), post.max(initial=0)) < 10**9:
        options = replace(options, shape=options.shape or _shape(found, names, [pre, post]))
    return Edges.listed("sonata", found.name, ends, (weights, delays), False, options)


def _shape(found: Input, names: list[str | None], ends: list[NDArray[Any]]) -> tuple[int, int]:
    """The sizes of the two populations, by the node files beside the edges or else by the ids."""
    sizes = [int(ids.max()) + 1 if ids.size else 0 for ids in ends]
    for name, open_file in found.beside().items():
        if name.endswith("nodes.h5"):
            with open_file() as file, hdf5.opened(file) as root:
                populations = hdf5.children(hdf5.children(root).get("nodes"))
                for k, population in enumerate(names):
                    nodes = hdf5.children(populations.get(population or "")).get("node_type_id")
                    sizes[k] = max(sizes[k], 0 if nodes is None else nodes.size)
    return (max(sizes), max(sizes)) if names[0] == names[1] else (sizes[0], sizes[1])


class _Attributes:
    """An edge has an attribute in its group, or else by its type."""

    def __init__(self, found: Input, population: Any, count: int, options: Options) -> None:
        self._found, self._population, self._count = found, population, count
        children = hdf5.children(population)
        self._groups = {int(name): group for name, group in children.items() if name.isdecimal()}
        self.types = _types(found, options)

    def _each(self, name: str) -> NDArray[Any]:
        values = hdf5.array(self._found, self._population, name)
        if values.shape != (self._count,) or values.dtype.kind not in "iu":
            raise ValueError(f"{name} is not {self._count} integers, one for each edge")
        return values

    def chosen(self, option: str, wanted: object) -> NDArray[Any] | None:
        if wanted is None or wanted is False:
            return None
        if (values := self.get(str(wanted))) is None:
            stored = [name for group in self._groups.values() for name in hdf5.children(group)]
            names = dict.fromkeys([*stored, *(self.types or {})])
            raise ValueError(f"`{option}` is {wanted!r}, expected one of {listing(names)}")
        return values

    def get(self, name: str, default: float | None = None) -> NDArray[Any] | None:
        """The value for each edge, or `None` if no edge has one."""
        groups = {k: group for k, group in self._groups.items() if name in hdf5.children(group)}
        by_type = (self.types or {}).get(name, {})
        if not groups and not by_type:
            return None
        values, known = np.full(self._count, default or 0.0), np.zeros(self._count, bool)
        if groups:
            group_ids, places = self._each("edge_group_id"), self._each("edge_group_index")
        for k, group in groups.items():
            stored, members = hdf5.array(self._found, group, name), group_ids == k
            if not ((places[members] >= 0) & (places[members] < stored.size)).all():
                raise ValueError(f"an edge_group_index is beyond the {stored.size} of group {k}")
            values[members], known[members] = stored[places[members]], True
        if known.all():
            return values
        ids, kinds = np.unique(self._each(_TYPE)[~known], return_inverse=True)
        texts = [by_type.get(str(each), default) for each in ids.tolist()]
        for each, text in zip(ids, texts, strict=True):
            if text is None:
                raise ValueError(f"the edges of type {each} have no {name}: check `edge_types`")
            if not dialect.is_number(str(text)):
                raise ValueError(f"the {name} of type {each} is {quote(text)}, expected a number")
        values[~known] = np.array([float(str(text).replace(",", ".")) for text in texts])[kinds]
        return values


def _types(found: Input, options: Options) -> dict[str, dict[str, str]] | None:
    """Each attribute's text for each type that has it."""
    if options.edge_types is not None:
        return _read_types(options.edge_types)
    beside = found.beside()
    name = os.path.basename(found.name).rpartition("edges")[0] + "edge_types.csv"
    if name not in beside:
        return None
    with beside[name]() as file:
        return _read_types(file)


def _read_types(file: Any) -> dict[str, dict[str, str]]:
    with unpack.opened(file) as table:
        lines = [line for line in table.lines if line.strip(" \t,;") and line[0] != "#"]
        if len(table.head) >= unpack.HEAD:
            raise ValueError("the table of edge types is longer than the limit of 1 MiB")
    headers = ((k, mark) for k in range(len(lines)) for mark in "\t,; ")
    for k, mark in headers:
        if _TYPE in (names := [name.lower() for name in dialect.split(lines[k], mark)]):
            break
    else:
        raise ValueError(f"the table of edge types has no column {_TYPE}")
    types: dict[str, dict[str, str]] = {name: {} for name in names}
    for line in lines[k + 1 :]:
        fields = dialect.split(line, mark)
        row = dict(zip(names, fields, strict=False))
        if (
            _TYPE not in row
            or len(fields) > len(names)
            or (mark == " " and len(fields) < len(names))
        ):
            raise ValueError(f"the edge type {quote(line)} does not fit {listing(names)}")
        for name, text in row.items():
            if text.upper() not in ("", "NULL", "NONE", "NAN"):
                types[name][row[_TYPE]] = text
    return types
