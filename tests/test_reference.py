"""The reference has every public name, and each docstring explains every argument."""

import importlib.util
import inspect
import re
from pathlib import Path

import spikemat
import spikemat.plot

REFERENCE = Path(__file__).parents[1] / "docs/reference.md"


def exported():
    modules = [spikemat, spikemat.plot]
    if importlib.util.find_spec("brainstate"):
        modules.append(importlib.import_module("spikemat.brainstate"))
    names = [(module, name) for module in modules for name in module.__all__]
    return {f"{m.__name__}.{name}": getattr(m, name) for m, name in names if name != "__version__"}


def documented():
    """Each public function, class, method and property of ours, once."""
    found = {}
    for path, value in exported().items():
        found[value] = path
        for name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            member = getattr(member, "fget", getattr(member, "__func__", member))
            if name[0] != "_" and inspect.isfunction(member) and "spikemat" in member.__module__:
                found.setdefault(member, f"{path}.{name}")
    return found


def gaps(value):
    if not (text := inspect.getdoc(value)):
        return ["a docstring"]
    if inspect.isclass(value):
        is_ours = "spikemat" in getattr(value.__init__, "__module__", "")
        if not is_ours or value is spikemat.Queue:  # which only a matrix makes
            return []
        text, value = f"{text}\n{value.__init__.__doc__}", value.__init__
    signature = inspect.signature(value)
    if "NoReturn" in str(signature.return_annotation):
        return []
    heads = " ".join(re.findall(r"^ +([\w*, ]+):", text, re.M))
    given = [p for p in signature.parameters if p not in ("self", "cls") and p[0] != "_"]
    missing = [name for name in given if not re.search(rf"\b{name}\b", heads)]
    returns = given and signature.return_annotation not in (None, "None")
    return missing + ["Returns"] * bool(
        returns and not re.search("^ *(Returns|Yields):", text, re.M)
    )


def test_every_argument_is_explained():
    assert not {path: lacks for value, path in documented().items() if (lacks := gaps(value))}


def test_the_reference_lists_every_public_name():
    assert not exported().keys() - set(re.findall(r"spikemat\.[\w.]+", REFERENCE.read_text()))
