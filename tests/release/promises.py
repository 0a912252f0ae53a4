"""What a release promises to keep: its names, signatures, flags, pickles and pytree key paths.

`python tests/release/promises.py FOLDER` records those of the installed spikemat. Each release
has such a folder here, which is never written again.
"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import jax
import numpy as np

import spikemat as sm
import spikemat.plot
from spikemat._cli import main

A = np.array([[0, 0.5, 0, -1], [0, 0, 0, 0], [2, 0, 0.25, 4]], np.float32)
SPIKES = np.array([True, False, True])


def parameters(function):
    """The name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Every public name, with its parameters if it is a function."""
    names = {}
    for module in sm, spikemat.plot:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = parameters(value) if inspect.isfunction(value) else None
            for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
                ours = inspect.isroutine(method) and "spikemat" in str(inspect.getmodule(method))
                if not member.startswith("_") or (ours and member.endswith("__")):
                    names[f"{path}.{member}"] = parameters(method) if ours else None
    return {name: given for name, given in names.items() if "__init_subclass__" not in name}


def flags(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text.getvalue())))


def objects():
    """One of everything that can be pickled."""
    W = sm.SparseMatrix.from_dense(A)
    W.name, W.comments = "ee", ("a comment",)
    tagged = sm.ComplexMatrix.from_sparse(W, 2)
    tagged.set_state_vector(1, 3 * W.data)
    return {
        "sparse": W,
        "rows-only": W.with_column_access(False),
        "dense": sm.DenseMatrix(A),
        "dynamic": sm.DynamicMatrix.from_sparse(W, 1),
        "complex": tagged,
        "builder": sm.MatrixBuilder(A.shape).connect_from_sparse(W),
        "sparse vector": W[2],
        "dense vector": sm.DenseVector(A[2]),
        "events": sm.events(SPIKES),
        "group": sm.Group("exc", (2, 2), 7),
        "warning": sm.WmatWarning("text"),
    }


def leaves():
    """The key path, type and value of each pytree's leaves, which Orbax and Equinox store."""
    trees = objects()
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("x",))
    for name in "sparse", "rows-only", "dense", "dynamic", "complex":
        trees[f"sharded {name}"] = trees[name].shard(mesh, "x")
    return {
        name: [
            [repr(path), leaf.dtype.name, np.asarray(leaf).tolist()]
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        for name, tree in trees.items()
        if name not in ("builder", "group", "warning")
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    commands = "info", "convert", "merge", "plot", "demo", "doctor"
    records = {"surface": surface(), "leaves": leaves(), "flags": {c: flags(c) for c in commands}}
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
