"""Programs and files made with an earlier release keep working."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from release import promises
from release.promises import SPIKES, A

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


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


def test_names_and_signatures(release):
    old, new = recorded(release, "surface"), promises.surface()
    assert not old.keys() - new.keys()
    broken = {name: broken_calls(old[name], new[name] or []) for name in old if old[name]}
    assert not {name: parameters for name, parameters in broken.items() if parameters}


def test_commands_and_flags(release):
    for command, flags in recorded(release, "flags").items():
        assert not set(flags) - set(promises.flags(command)), command


def test_pytree_leaves(release):
    with jax.enable_x64(False):
        new = promises.leaves()
    for name, leaves in recorded(release, "leaves").items():
        assert new[name] == leaves, name


def test_pickles(release):
    old = pickle.loads((release / "objects.pickle").read_bytes())
    for name, new in promises.objects().items():
        assert type(old[name]) is type(new)
        if isinstance(new, sm.Matrix):
            W = old[name]
            assert jax.tree.structure(W) == jax.tree.structure(new)
            assert (W.name, W.comments) == (new.name, new.comments)
            assert_array_equal(W.to_scipy().toarray(), A)
            assert_array_equal(jax.jit(lambda s, W: s @ W)(old["events"], W), SPIKES @ A)
    assert_array_equal(old["complex"].get_state_vector(1), 3 * A[A != 0])
    assert_array_equal(old["dynamic"].spare, [1, 1, 1])
    assert_array_equal(old["builder"][:, :].toarray(), A)
    assert_array_equal(old["sparse vector"].indices, np.flatnonzero(A[2]))
    assert_array_equal([old["sparse vector"], old["dense vector"]], A[[2, 2]])
    assert old["group"] == ("exc", (2, 2), 7)
