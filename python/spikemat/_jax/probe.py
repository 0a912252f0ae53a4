"""This module tries each of JAX's internals, and falls back with a warning where one fails."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

INTERNALS: list["Internal"] = []


@dataclass
class Internal:
    """Something that spikemat takes from below JAX's public interface."""

    purpose: str
    fallback: str
    """What happens without it."""
    fault: str | None = None
    """Why it is not in use, if it is not."""

    def __post_init__(self) -> None:
        INTERNALS.append(self)

    def attempt(self, action: Callable[[], T]) -> T | None:
        """The result of `action`, or `None` once any action has failed."""
        if self.fault is None:
            try:
                return action()
            except Exception as error:  # Another JAX may fail in any way.
                self.give_up(error)
        return None

    def give_up(self, error: Exception) -> None:
        """Takes it out of use because of `error`, with a warning."""
        lines = f"{type(error).__name__}: {error}".splitlines()
        # XLA reports an error of a Python callback as a traceback, which ends in the cause.
        self.fault = lines[-1] if "Traceback" in lines[0] else lines[0]
        message = f"spikemat cannot {self.purpose} with this JAX, so {self.fallback}"
        warnings.warn(f"{message} ({self.fault})", RuntimeWarning, stacklevel=3)
