"""Programs and files made with an earlier release keep working."""

import importlib.util
import json
import pickle
import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from release import promises
from release.promises import DELAYED, LEARNT, PAUSE, SPIKES, TRAIN, A

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
WITH_QUEUES = [release for release in RELEASES if promises.checkpoint(release, "queue").exists()]
WITH_STATES = [release for release in RELEASES if '"log"' in (release / "leaves.json").read_text()]

# Names that the classes listed, although they raised `AttributeError` on some or all of their
# matrices, and the hook that raised it for sharded ones. The classes that have them keep them.
NEVER_KEPT = re.compile(
    r"spikemat\.((Dense)?Matrix\.(indices|indptr|rows)"
    r"|(Dense|Dynamic)?Matrix\.(with_)?column_access|ShardedMatrix\.__getattribute__)"
)


def each(releases):
    return pytest.mark.parametrize("release", releases, ids=lambda folder: folder.name)


@pytest.fixture(scope="module")
def trees():
    return promises.trees()


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def broken_calls(old, new):
    """The parameters that keep a call written for `old` from meaning the same to `new`."""
    if any(kind.startswith("VAR") for _, kind, _ in old):  # a constructor that only refuses
        return []
    now = {name: (k, kind, default) for k, (name, kind, default) in enumerate(new)}
    broken = []
    for k, (name, kind, default) in enumerate(old):
        at, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind != "KEYWORD_ONLY" and (at, new_kind) != (k, kind)
        if at is None or moved or default not in (None, new_default):
            broken.append(name)
    required = (n for n, (_, kind, default) in now.items() if not default and "VAR" not in kind)
    return [*broken, *required]


@each(RELEASES)
def test_names_and_signatures(release):
    old, new = recorded(release, "surface"), promises.surface()
    if not importlib.util.find_spec("brainstate"):
        old = {name: given for name, given in old.items() if "brainstate" not in name}
    old = {name: given for name, given in old.items() if not NEVER_KEPT.fullmatch(name)}
    assert not old.keys() - new.keys()
    broken = {name: broken_calls(old[name], new[name] or []) for name in old if old[name]}
    assert not {name: parameters for name, parameters in broken.items() if parameters}


@each(RELEASES)
def test_commands_and_flags(release):
    for command, flags in recorded(release, "flags").items():
        assert not set(flags) - set(promises.flags(command)), command


@each(RELEASES)
def test_pytree_leaves(release):
    with jax.enable_x64(False):
        new = promises.leaves()
    for name, leaves in recorded(release, "leaves").items():
        if "queue" in name:  # What a queue holds may change, so long as an old one resumes.
            leaves, new[name] = ([(*x[:2], np.shape(x[2])) for x in q] for q in (leaves, new[name]))
        assert new[name] == leaves, name


def assert_same(old, new):
    assert type(old) is type(new)
    assert jax.tree.structure(old) == jax.tree.structure(new)
    assert (old.name, old.comments) == (new.name, new.comments)
    jax.tree.map(partial(assert_array_equal, strict=True), old, new)


@each(RELEASES)
def test_pickles(release):
    old = pickle.loads((release / "objects.pickle").read_bytes())
    new = promises.objects()
    for name in old:
        assert type(old[name]) is type(new[name])
    for name, W in promises.matrices(old).items():
        assert_same(W, new[name])
        if isinstance(W, sm.Matrix):
            dense = 0.5 * (A != 0) if "one weight" in name else A
            assert_array_equal(W.to_scipy().toarray(), dense)
            assert_array_equal(jax.jit(lambda s, W: s @ W)(old["events"], W), SPIKES @ dense)
    if "delayed builder" in old:
        assert_array_equal(old["delayed builder"].build("delayed").delays, np.full(A.size, 3))
    assert_array_equal(old["complex"].get_state_vector(1), 3 * A[A != 0])
    assert_array_equal(old["dynamic"].spare, [1, 1, 1])
    assert_array_equal(old["builder"][:, :].toarray(), A)
    assert_array_equal(old["sparse vector"].indices, np.flatnonzero(A[2]))
    assert_array_equal([old["sparse vector"], old["dense vector"]], A[[2, 2]])
    assert old["group"] == ("exc", (2, 2), 7)


@each(WITH_QUEUES)
def test_checkpoints(release, trees):
    for name in promises.matrices(pickle.loads((release / "objects.pickle").read_bytes())):
        assert_same(sm.load(promises.checkpoint(release, name)), trees[name])


@each(WITH_QUEUES)
@pytest.mark.parametrize("name", ["queue", "batch queue", "float queue", "sharded queue"])
def test_a_queue_in_mid_flight_resumes(release, name, trees):
    spikes, W = promises.train(name), trees["sharded delayed" if "sharded" in name else "delayed"]
    expected = np.zeros((*spikes.shape[:-1], A.shape[1]))
    for weight, row, column, delay in zip(*DELAYED, strict=True):
        expected[delay:, ..., column] += weight * spikes[: len(spikes) - delay, ..., row]

    leaves = [np.array(value, dtype) for _, dtype, value in recorded(release, "leaves")[name]]
    queues = [
        jax.tree.unflatten(jax.tree.structure(trees[name]), leaves),
        sm.load_queue(promises.checkpoint(release, name.removeprefix("sharded ")), W),
    ]
    if "sharded" not in name:
        queues.append(pickle.loads((release / "objects.pickle").read_bytes())[name])
    resume = jax.jit(lambda queue: jax.lax.scan(W.deliver, queue, sm.events(spikes[PAUSE:]))[1])
    for queue in queues:
        assert_array_equal(resume(queue), expected[PAUSE:])


def stored(release, name, trees):
    """An object of a release: from its pickle, and from its leaves, as Orbax would restore it."""
    leaves = [np.array(value, dtype) for _, dtype, value in recorded(release, "leaves")[name]]
    pickled = pickle.loads((release / "objects.pickle").read_bytes())[name]
    return pickled, jax.tree.unflatten(jax.tree.structure(trees[name]), jax.device_put(leaves))


@each(WITH_STATES)
@pytest.mark.parametrize("kind", promises.WITH_STATES)
def test_named_states(release, kind, trees):
    name = f"{kind} with states"
    for W in (*stored(release, name, trees), sm.load(promises.checkpoint(release, name))):
        w, states = np.asarray(W.data), W.states
        assert_array_equal(states.trace, np.float16(2 * w), strict=True)
        assert_array_equal(states.count, np.int32(4 * w), strict=True)
        assert_array_equal(states.tagged, w > 0.3, strict=True)
    for states in stored(release, "states", trees):
        assert states._fields == ("weight", "trace", "count", "tagged")
        assert_array_equal(states.count, 4 * A[A != 0])


@each(WITH_STATES)
def test_a_spike_log_goes_on(release, trees):
    for log in stored(release, "log", trees):
        log = log.record(PAUSE, TRAIN[PAUSE])
        assert_array_equal(log.to_arrays(), np.nonzero(TRAIN))
        assert log.record(PAUSE + 1, SPIKES).dropped == SPIKES.sum()


@each(WITH_STATES)
@pytest.mark.parametrize("name", ["learnable", "learnable dense"])
def test_learnable_delays(release, name, trees):
    delays = np.abs(A)
    if name == "learnable":
        delays[A != 0] = LEARNT.clip(0, 3).round()
    expected = np.zeros((len(TRAIN), A.shape[1]))
    for delay in range(5):
        share = np.maximum(0, 1 - abs(delays - delay))
        expected[delay:] += TRAIN[: len(TRAIN) - delay] @ (A * share)
    for D in stored(release, name, trees):
        assert_array_equal(jax.lax.scan(D.deliver, D.queue(), TRAIN)[1], expected)
