from . import cuda as cuda
from . import io as io
from . import matrix as matrix
from . import monitor as monitor
from . import xla as xla

__version__: str
