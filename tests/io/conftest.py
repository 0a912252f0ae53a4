import io
import os
import random
import warnings

import numpy as np
import pytest
import scipy.sparse

import spikemat as sm
from spikemat._formats import detect
from spikemat._formats.options import Options

PIECES = [*",;\t |\"\n\r#%'=.-e01\0é²", "", "pre", "post", "1,234", "9" * 19, "nan", "1e999"]
PIECES += ["# columns = [", "# shape = (", "]", "sep=;\n"]


@pytest.fixture
def mutations():
    """Yields texts with a few random edits. `make fuzz` asks for many more."""

    def mutations(seeds, share=1):
        rounds = int(os.environ.get("SPIKEMAT_FUZZ_ROUNDS", 1000))
        rng = random.Random(rounds)
        for _ in range(int(share * rounds)):
            text = rng.choice(seeds)
            for _ in range(rng.randint(1, 5)):
                at = rng.randint(0, len(text))
                text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 0, 1, 2, 9]) :]
            yield text

    return mutations


@pytest.fixture
def survives():
    """Checks that bytes give valid synapses, or an error that names the file."""

    def survives(contents, **options):
        file, how = io.BytesIO(contents), {"may_widen": False, "column_access": False}
        try:
            with warnings.catch_warnings(action="ignore", category=sm.WmatWarning):
                edges = detect.read([file], Options(**options), np.dtype("f4"), **how)
        except ValueError as error:
            edges = error
        if isinstance(edges, ValueError):
            assert str(edges).startswith("<BytesIO>"), contents
        else:
            scipy.sparse.coo_array((edges.weights, (edges.row, edges.col)), edges.shape)
            assert edges.labels is None or len(set(edges.labels)) == edges.shape[0]

    return survives


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def write(contents, name="w.wmat"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return write
