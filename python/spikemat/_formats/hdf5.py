"""Reading HDF5 within the limits, and never from another file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import arrays, columns
from .edges import Edges
from .errors import damage, library, pick
from .options import Options
from .unpack import Input

_MOST_OBJECTS = 10_000


@contextmanager
def opened(file: Any) -> Iterator[Any]:
    h5py = library("h5py", "an HDF5 file")
    with damage("the HDF5 file"), h5py.File(file, "r") as root:
        yield root


def children(group: Any) -> dict[str, Any]:
    """What a group holds, without links, which may lead out of the file. A dataset holds none."""
    names = group if hasattr(group, "keys") else ()
    hard = (name for name in names if type(group.get(name, getlink=True)).__name__ == "HardLink")
    return {name: group[name] for name in hard}


def array(found: Input, group: Any, name: str) -> NDArray[Any]:
    """A dataset of numbers."""
    dataset: Any = children(group).get(name)
    if not hasattr(dataset, "dtype"):
        raise ValueError(f"the dataset {group.name.rstrip('/')}/{name} is missing")
    if dataset.dtype.kind not in "biuf":
        raise ValueError(f"the dataset {dataset.name} does not hold real numbers")
    return contents(found, dataset)


def contents(found: Input, dataset: Any) -> NDArray[Any]:
    """A dataset of numbers, of texts, or of records of those."""
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"the dataset {dataset.name} lies in another file, which is not read")
    what, chunk = f"the dataset {dataset.name}", math.prod(dataset.chunks or [0])
    found.expect_room(size := max(dataset.nbytes, chunk * dataset.dtype.itemsize), what)
    if not (dataset.dtype.hasobject and dataset.size):
        return np.asarray(dataset[...])
    # Texts of any length lie apart from the dataset, which has only their addresses.
    kinds = [(name, dataset.dtype[name]) for name in dataset.dtype.names or ()]
    h5py = library("h5py", "an HDF5 file")
    every = [kind for _, kind in kinds] or [dataset.dtype]
    if dataset.ndim != 1 or not all(h5py.check_string_dtype(k) for k in every if k.hasobject):
        raise ValueError(f"{what} holds neither numbers nor a column of texts")
    parts, longest = [], 1
    for start in range(0, dataset.size, 4096):
        parts.append(part := dataset[start : start + 4096])
        texts = [part[name] for name, kind in kinds if kind.hasobject] if kinds else [part]
        longest = max(longest, *(max(map(len, each)) for each in texts))
        found.expect_room(size + dataset.size * len(texts) * longest, what)
    fixed = [(name, f"S{longest}" if kind.hasobject else kind) for name, kind in kinds]
    return np.concatenate(parts).astype(fixed or f"S{longest}")


def text(node: Any, attribute: str) -> str | None:
    value = node.attrs.get(attribute)
    return value.decode(errors="replace") if isinstance(value, bytes) else value and str(value)


def read_datasets(found: Input, root: Any, options: Options) -> Edges:
    """From one dataset anywhere in a file, or from a group whose vectors are named as columns."""
    groups, seen, datasets = [("", root)], {root.id}, {}
    for path, group in groups:
        if "pandas_type" in group.attrs:
            raise ValueError("pandas wrote the file: pass the table that `pandas.read_hdf` gives")
        for name, node in children(group).items():
            if hasattr(node, "keys") and node.id not in seen:
                seen.add(node.id)
                groups.append((f"{path}{name}/", node))
            elif getattr(node, "shape", None) is not None:
                datasets[path + name] = node
        if len(groups) + len(datasets) > _MOST_OBJECTS:
            raise ValueError(f"the file has more than the limit of {_MOST_OBJECTS:,} objects")
    within: dict[str, dict[str, Any]] = {}
    for path, dataset in datasets.items():
        folder, _, name = path.rpartition("/")
        within.setdefault(folder, {})[name] = dataset
    lists = [path for path, held in within.items() if columns.are_named(list(held), options)]
    tables = [path for path, each in datasets.items() if each.ndim == 2 or each.dtype.names]
    wanted = options.variable and options.variable.strip("/")
    if wanted is None and (lists == [""] or (list(within) == [""] and not tables)):
        wanted = ""
    wanted = pick("variable", wanted, lists + tables, [*within, *datasets])
    folder, _, name = (wanted, "", "") if wanted in within else wanted.rpartition("/")
    held = within[folder]
    shapes = {name: dataset.shape for name, dataset in held.items()}
    options = replace(options, variable=name or None)
    return arrays.of_variables(
        "hdf5", found.name, shapes, lambda name: contents(found, held[name]), options
    )
