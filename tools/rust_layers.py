"""Checks that the crate's modules depend on each other in one direction. `make lint` runs this.

A top-level module may use only those in the layers below its own, and the modules within any
one module may not form a cycle. A name counts for the module that defines it, however it is
re-exported. Tests are exempt.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

LAYERS = [
    {"cache", "element", "error"},
    {"network", "route", "rule", "threads"},
    {"calls", "matrix"},
    {"cpu", "cuda", "io"},
    {"monitor"},
    {"xla"},
    {"cpp", "python"},
]

Name = tuple[str, ...]


def read(root: Path) -> Iterator[tuple[Name, str]]:
    """Each module and its code, without comments and tests."""
    for file in sorted(root.rglob("*.rs")):
        name = file.relative_to(root).with_suffix("").parts
        if "tests" not in name:
            code = re.sub(r"//.*", "", file.read_text()).split("mod tests {")[0]
            yield name[:-1] if name[-1] in ("mod", "lib") else name, code


def mentions(module: Name, code: str) -> Iterator[Name]:
    """Every path in `code`, from the crate's root. Those into other crates lead nowhere."""
    code = re.sub(r" as \w+", "", code)
    while group := re.search(r"((?:\w+::)+)\{([^{}]*)\}", code):
        members = ",".join(group[1] + member.strip() for member in group[2].split(","))
        code = code[: group.start()] + members + code[group.end() :]
    for path in re.findall(r"\w+(?:::\w+)+", code):
        name = module
        for part in path.split("::"):
            name = {"crate": (), "super": name[:-1], "self": name}.get(part, (*name, part))
        yield name


def faults(root: Path) -> Iterator[str]:
    sources = dict(read(root))
    imported = {
        (*module, name[-1]): name
        for module, code in sources.items()
        for name in mentions(module, " ".join(re.findall(r"\buse ([^;]+)", code)))
        if name
    }

    def home(name: Name) -> Name:
        module = next(name[:k] for k in range(len(name), -1, -1) if name[:k] in sources)
        origin = imported.get(name[: len(module) + 1], name)
        return module if origin == name else home(origin)

    uses: dict[Name, set[Name]] = defaultdict(set)
    for user, code in sources.items():
        for used in map(home, mentions(user, code)):
            pairs = enumerate(zip(user, used, strict=False), 1)
            if depth := next((k for k, (ours, theirs) in pairs if ours != theirs), 0):
                uses[user[:depth]].add(used[:depth])

    layer: dict[Name, int] = {(name,): k for k, names in enumerate(LAYERS) for name in names}
    for top in sorted({module[:1] for module in sources if module}):
        if top not in layer:
            yield f"{top[0]} is in none of the LAYERS of {Path(__file__).name}"
            continue
        for used in sorted(uses[top]):
            if layer.get(used, -1) >= layer[top]:
                yield f"{top[0]} uses {used[0]}, which is not in a layer below it"
    while True:
        try:
            return TopologicalSorter(uses).prepare()
        except CycleError as error:
            cycle = error.args[1][::-1]
            yield "a cycle: " + " -> ".join("::".join(module) for module in cycle)
            uses[cycle[0]].remove(cycle[1])


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "src")) or None)
