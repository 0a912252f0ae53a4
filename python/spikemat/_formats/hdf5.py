"""Reading HDF5 within the limits, and never from another file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from .errors import damage, library
from .unpack import Input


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
    dataset: Any = children(group).get(name)
    if not hasattr(dataset, "dtype"):
        raise ValueError(f"the dataset {group.name.rstrip('/')}/{name} is missing")
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"the dataset {dataset.name} lies in another file, which is not read")
    if dataset.dtype.kind not in "biuf":
        raise ValueError(f"the dataset {dataset.name} does not hold real numbers")
    found.expect_room(dataset.nbytes, f"the dataset {dataset.name}")
    values: NDArray[Any] = dataset[...]
    return values


def text(node: Any, attribute: str) -> str | None:
    value = node.attrs.get(attribute)
    return value.decode(errors="replace") if isinstance(value, bytes) else value and str(value)
