"""Event-driven sparse synaptic operators for JAX."""

from ._core import __version__ as __version__
from ._io import *  # noqa: F403
from ._matrix import *  # noqa: F403
from ._monitor import *  # noqa: F403
from ._ops import *  # noqa: F403
from ._sharding import *  # noqa: F403
