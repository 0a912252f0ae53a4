"""What a release promises to keep: names, signatures, flags, checkpoints, pickles and key paths.

`python tests/release/promises.py FOLDER` records those of the installed spikemat, and needs
brainstate. Each release has such a folder here, which is never written again.
"""

import contextlib
import importlib.util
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

# The weights, rows, columns and delays of a matrix in which one pair has two synapses.
DELAYED = [0.5, -1, 8, 2, 0.25, 4], [0, 0, 0, 2, 2, 2], [1, 3, 3, 0, 2, 3], [0, 2, 5, 1, 4, 4]
# The queues are recorded after `PAUSE` of these steps, with several spikes on each axon.
TRAIN = np.array([[1, 0, 1], [1, 1, 0], [0, 0, 1], [1, 0, 1], [0, 0, 1], *[[0, 0, 0]] * 5], bool)
PAUSE = 4
LEARNT = np.float32([0, 1.25, 2.75, 2, 7])
WITH_STATES = "sparse", "dense", "dynamic", "complex", "one weight", "delayed"


def parameters(function):
    """The name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Every public name, with its parameters if it is a function."""
    names, modules = {}, [sm, spikemat.plot]
    if importlib.util.find_spec("brainstate"):
        modules.append(importlib.import_module("spikemat.brainstate"))
    for module in modules:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = parameters(value) if inspect.isfunction(value) else None
            for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
                ours = inspect.isroutine(method) and "spikemat" in str(inspect.getmodule(method))
                own = module.__name__ != "spikemat.brainstate" or member in vars(value)
                if own and (not member.startswith("_") or (ours and member.endswith("__"))):
                    names[f"{path}.{member}"] = parameters(method) if ours else None
    return {name: given for name, given in names.items() if "__init_subclass__" not in name}


def flags(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text.getvalue())))


def train(queue_name):
    """The spikes of every step, for the queue of that name."""
    spikes = np.stack([TRAIN, ~TRAIN], axis=1) if "batch" in queue_name else TRAIN
    return spikes.astype(np.float32 if "float" in queue_name else bool)


def in_flight(W):
    """Each kind of queue, part of the way through its spikes."""
    queues = {"queue": W.queue(), "batch queue": W.queue(2), "float queue": W.queue(dtype=float)}
    for name in queues:
        for spikes in train(name)[:PAUSE]:
            gate = SPIKES if "float" in name else None
            queues[name], _ = W.deliver(queues[name], sm.events(spikes, grad_where=gate))
    return queues


def with_states(W):
    """A named state of each kind of number, whose values follow from the weights."""
    w = np.asarray(W.data)
    states = {"trace": np.float16(2 * w), "count": np.int32(4 * w), "tagged": w > 0.3}
    return W.with_states(**states)


def logged():
    """A log of the first `PAUSE` steps, with room for one spike of the next."""
    log = sm.SpikeLog(len(SPIKES), int(TRAIN[:PAUSE].sum()) + 1)
    for step, spikes in enumerate(TRAIN[:PAUSE]):
        log = log.record(step, spikes)
    return log


def objects():
    """One of everything that can be pickled."""
    W = sm.SparseMatrix.from_dense(A)
    W.name, W.comments = "ee", ("a comment",)
    tagged = sm.ComplexMatrix.from_sparse(W, 2)
    tagged.set_state_vector(1, 3 * W.data)
    delayed = sm.DelayedMatrix.from_coo(*DELAYED, A.shape)
    stored = {
        "sparse": W,
        "rows-only": W.with_column_access(False),
        "dense": sm.DenseMatrix(A),
        "dynamic": sm.DynamicMatrix.from_sparse(W, 1),
        "complex": tagged,
        "one weight": W.with_one_weight(0.5),
        "delayed": delayed,
        "delayed rows-only": delayed.with_column_access(False),
    }
    named = {f"{name} with states": with_states(stored[name]) for name in WITH_STATES}
    return {
        **stored,
        **named,
        "states": named["sparse with states"].states,
        "log": logged(),
        "learnable": sm.LearnableDelays(W, LEARNT, longest=3),
        "learnable dense": sm.LearnableDelays(A, np.abs(A), longest=4, rounded=False),
        "procedural": sm.ProceduralMatrix(A.shape, p=0.5, weight=1, spread=0.25, seed=2**40 + 1),
        **in_flight(delayed),
        "delayed builder": sm.MatrixBuilder(A.shape).connect_full(weight=2, delay=3),
        "builder": sm.MatrixBuilder(A.shape).connect_from_sparse(W),
        "sparse vector": W[2],
        "dense vector": sm.DenseVector(A[2]),
        "events": sm.events(SPIKES),
        "gated events": sm.events(np.float32(SPIKES), grad_where=SPIKES),
        "group": sm.Group("exc", (2, 2), 7),
        "warning": sm.WmatWarning("text"),
    }


def matrices(objects):
    return {name: W for name, W in objects.items() if hasattr(W, "shard")}


def trees():
    """Every pytree, sharded ones too."""
    whole, mesh = objects(), jax.sharding.Mesh(jax.devices()[:1], ("x",))
    sharded = {name: W.shard(mesh, "x") for name, W in matrices(whole).items()}
    sharded |= in_flight(sharded["delayed"])
    every = whole | {f"sharded {name}": tree for name, tree in sharded.items()}
    return {name: t for name, t in every.items() if not re.search("builder|group|warning", name)}


def leaves():
    """The key path, type and value of each pytree's leaves, which Orbax and Equinox store."""
    return {
        name: [
            [repr(path), leaf.dtype.name, np.asarray(leaf).tolist()]
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        for name, tree in trees().items()
    }


def checkpoint(folder, name):
    return folder / f"{name.replace(' ', '-')}.safetensors"


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    commands = "info", "convert", "merge", "plot", "demo", "doctor"
    records = {"surface": surface(), "leaves": leaves(), "flags": {c: flags(c) for c in commands}}
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
    for name, W in matrices(every := objects()).items():
        sm.save(checkpoint(folder, name), W)
    for name, queue in in_flight(every["delayed"]).items():
        sm.save(checkpoint(folder, name), every["delayed"], queue=queue)
