"""What this process has used."""

import resource
import sys


def peak_bytes() -> int:
    """The most memory that has been resident."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
