"""This module writes the program that lists the synapses which a walk visits."""

from collections.abc import Mapping

import jax

from .jaxpr import Translated, Translator
from .writer import Scatter


def listing(counter: jax.Array, lists: Mapping[str, jax.Array], members: int) -> Translated:
    """Each list is given the one of the `PLACES` that names it, as far as it has space. The
    `counter` counts all the synapses.
    """
    w = Translator(members)
    at = w.count(w.source(counter))
    puts = [Scatter("put", w.source(to), at, w.place(name)) for name, to in lists.items()]
    return w.finished(*w.text({}, scatters=puts))
