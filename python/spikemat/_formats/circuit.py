"""The files that go with SONATA's edges: the table of types, its JSON files, and the nodes."""

import json
import os
import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from . import dialect, hdf5, unpack
from .errors import listing, quote
from .streams import Path
from .unpack import Input

TYPE = "edge_type_id"
# Where the standard's examples and BMTK keep the JSON files, from a circuit's folder.
_MODELS = ("", "synaptic_models", "components/synaptic_models", "shared_components/synaptic_models")
_FOLDERS = (".", "..", "../..")

Types = dict[str, dict[str, str]]
"""Each attribute's text for each type that has it."""


class CircuitFiles:
    """Finds these files by their usual names, or where the circuit's configuration says."""

    def __init__(self, found: Input, edge_types: Path | None) -> None:
        self._found, self._name = found, os.path.basename(found.name)
        self._given = None if edge_types is None else os.fsdecode(edge_types)

    def _opener(self, path: str) -> Callable[[], Any] | None:
        folder, name = posixpath.split(path)
        return self._found.beside(folder or ".").get(name)

    @cached_property
    def _configured(self) -> dict[str, list[str]]:
        """The paths that the configuration which lists these edges has, by their keys."""
        for folder in _FOLDERS:
            for name, opener in sorted(self._found.beside(folder).items()):
                if re.fullmatch(r"(?i).*(config|circuit).*\.json", name):
                    with suppress(ValueError, OSError, TypeError, AttributeError, RecursionError):
                        if paths := self._paths(folder, _json(opener, name)):
                            return paths
        return {}

    def _paths(self, folder: str, config: dict[str, Any]) -> dict[str, list[str]]:
        variables = {"$configdir": ".", **config.get("manifest", {})}

        def resolved(path: str) -> str:
            for _ in range(8):
                path = re.sub(
                    r"\$\{?(\w+)\}?", lambda m: variables.get(f"${m[1]}", m[0]), path[:4096]
                )
            return posixpath.join(folder, path)

        networks = config.get("networks", {})
        edges = networks.get("edges", [])
        ours = [e for e in edges if posixpath.basename(e.get("edges_file", "")) == self._name]
        paths: dict[str, list[str]] = {}
        if ours or ("components" in config and not edges):
            for entry in [*ours, *networks.get("nodes", []), config.get("components", {})]:
                for key in entry.keys() & {"edge_types_file", "nodes_file", "synaptic_models_dir"}:
                    paths.setdefault(key, []).extend([resolved(entry[key])] if entry[key] else [])
        return paths

    def types(self, population: str) -> Types | None:
        if self._given is not None:
            return _read_types(self._given, population)
        before, _, after = self._name.rpartition("edges")
        usual = f"{before}edge_types{after.partition('.')[0]}.csv", f"{before}edge_types.csv"
        for path in [*self._configured.get("edge_types_file", []), *usual]:
            if opener := self._opener(path):
                with opener() as file:
                    return _read_types(file, population)
        return None

    def parameters(self, name: str) -> dict[str, Any] | None:
        """What the JSON file holds that a type names as `dynamics_params`, if it is found."""
        usual = [posixpath.join(folder, models) for folder in _FOLDERS for models in _MODELS]
        for folder in [*self._configured.get("synaptic_models_dir", []), *usual]:
            if opener := self._opener(posixpath.join(folder, name)):
                return _json(opener, name)
        if self._given and os.path.isfile(path := os.path.join(os.path.dirname(self._given), name)):
            return _json(partial(open, path, "rb"), name)
        return None

    def _node_files(self) -> Iterator[Callable[[], Any]]:
        beside = self._found.beside(".")
        yield from (beside[n] for n in beside if re.fullmatch(r".*nodes\.h5|nodes_.*\.h5", n))
        yield from filter(None, map(self._opener, self._configured.get("nodes_file", [])))

    def sizes(self, populations: list[str | None]) -> list[int]:
        """One more than the last id of each population of nodes, or 0 if that is unknown."""
        sizes = [0] * len(populations)
        for opener in self._node_files():
            with opener() as file, hdf5.opened(file) as root:
                known = hdf5.children(hdf5.children(root).get("nodes"))
                for k, population in enumerate(populations):
                    held = hdf5.children(nodes := known.get(population or ""))
                    if "node_id" in held and held["node_id"].size:
                        last = hdf5.array(self._found, nodes, "node_id").max()
                        sizes[k] = max(sizes[k], int(last) + 1)
                    elif "node_type_id" in held:
                        sizes[k] = max(sizes[k], held["node_type_id"].size)
        return sizes


def _json(opener: Callable[[], Any], name: str) -> dict[str, Any]:
    with opener() as file:
        contents = file.read(unpack.HEAD)
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(contents), dict):
            return parsed
    raise ValueError(f"{quote(name)} is not a JSON object within the limit of 1 MiB")


def _read_types(file: Any, population: str) -> Types:
    with unpack.opened(file) as table:
        lines = [line for line in table.lines if line.strip(" \t,;") and line[0] != "#"]
        if len(table.head) >= unpack.HEAD:
            raise ValueError("the table of edge types is longer than the limit of 1 MiB")
    headers = ((k, mark) for k in range(len(lines)) for mark in "\t,; ")
    for k, mark in headers:
        if TYPE in (names := [name.lower() for name in dialect.split(lines[k], mark)]):
            break
    else:
        raise ValueError(f"the table of edge types has no column {TYPE}")
    rows = []
    for line in lines[k + 1 :]:
        fields = dialect.split(line, mark)
        row = dict(zip(names, fields, strict=False))
        if (
            TYPE not in row
            or len(fields) > len(names)
            or (mark == " " and len(fields) < len(names))
        ):
            raise ValueError(f"the edge type {quote(line)} does not fit {listing(names)}")
        rows.append({n: t for n, t in row.items() if t.upper() not in ("", "NULL", "NONE", "NAN")})
    # Populations may each have their own type with one id.
    if any(row.get("population") == population for row in rows):
        rows = [row for row in rows if row.get("population", population) == population]
    types: Types = {name: {} for name in names}
    for row in rows:
        for name, text in row.items() if TYPE in row else ():
            if types[name].setdefault(row[TYPE], text) != text and name != "population":
                raise ValueError(
                    f"the edge type {row[TYPE]} is there twice, and the column 'population' does "
                    f"not tell which is that of {population!r}"
                )
    return types
