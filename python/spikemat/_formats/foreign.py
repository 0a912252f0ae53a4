"""What other programs' text files are known by."""

import os
import re
from typing import NamedTuple

from . import dialect, unpack
from .edges import Edges
from .labels import check_labels
from .options import Options
from .unpack import Input

_THROUGH_SCIPY = "`SparseMatrix.from_scipy(networkx.to_scipy_sparse_array(graph))`"
# How a format starts, and the function that NetworkX has for it.
_GRAPHS = {
    "GraphML": (r"(<\?xml|<!--).*<graphml\b|<graphml\b", "read_graphml"),
    "GEXF": (r"(<\?xml|<!--).*<gexf\b|<gexf\b", "read_gexf"),
    "GML": (r"((creator|version|#)[^\n]*\n\s*)*graph\s*\[", "read_gml"),
    "Pajek's format": (r"(%[^\n]*\n\s*)*\*(vertices|network)\b", "read_pajek"),
    "Graphviz's DOT": (r"(strict\s+)?(di)?graph\b[^\n,;]*\s*\{", "nx_pydot.read_dot"),
    "JSON": (r'\{\s*["}]|\[\s*[\[{]', "node_link_graph"),
}


def expect_table(found: Input) -> None:
    """Refuses text that is no table, with a way in if its format is known."""
    start = "\n".join(found.lines[: dialect.SAMPLE])
    if "\0" in start:
        raise ValueError("the file is not text, and is in no format that spikemat reads")
    # A long first line is not among the whole ones.
    start = (start or found.head.decode(errors="replace")).lstrip()[:4096]
    for name, (pattern, function) in _GRAPHS.items():
        if re.match(pattern, start, re.I | re.S):
            table = "pass `read_edges` a pandas table of it, or " if name == "JSON" else ""
            raise ValueError(
                f"the file is in {name}, which spikemat does not read: {table}open it with "
                f"NetworkX's {function}, and then use {_THROUGH_SCIPY}"
            )


class Regions(NamedTuple):
    """What lies beside the weights of The Virtual Brain."""

    names: list[str]

    def describe(self, edges: Edges, options: Options) -> Edges:
        fits = edges.shape == (len(self.names), len(set(self.names)))
        if fits and edges.labels is None and options.labels is not False:
            edges.labels = check_labels(self.names)
        turn = edges.reading["direction"].endswith("by default")
        return edges.with_rows("target", "as The Virtual Brain has it") if turn else edges


def virtual_brain(found: Input) -> Regions | None:
    """The regions, if the file is the `weights.txt` of a connectivity."""
    if not re.fullmatch(unpack.TVB_WEIGHTS, os.path.basename(found.name)):
        return None
    beside = found.beside(".")
    if not any(re.fullmatch(unpack.TVB_OTHERS, name) for name in beside):
        return None
    for name in filter(re.compile("(?i)cent(re|er)s").match, beside):
        with beside[name]() as file, unpack.opened(file) as centres:
            rows = [line.split() for line in centres.lines if line.strip()]
        # A name, and its place in space.
        return Regions([row[0] for row in rows if len(row) > 3])
    return Regions([])
