"""Saving a picture or a film, whole or not at all."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._core import io as core


def write(output: Path, save: Callable[[Path], object]) -> None:
    """Has `save` write a draft, whose contents then replace those of `output`."""
    if not output.parent.is_dir():
        raise ValueError(f"there is no folder {output.parent}")
    # The draft is copied. If it were moved, Windows would keep it as private as this folder.
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, output.name))
        # Matplotlib adds a suffix to a name that has none.
        for draft in Path(folder).iterdir():
            core.write_bytes(str(output.with_name(draft.name)), np.fromfile(draft, np.uint8))
