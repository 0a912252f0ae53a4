"""The `spikemat` command."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Sequence

from .._core import __version__
from .._formats.errors import WmatWarning, printable
from . import console

FAILED = 1
# What a shell reports of a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
PIPE_CLOSED = 141

_KEYWORD = r"`(\w+)(?:=(\w+))?`"

# Each is a module here, with `add_arguments(parser)` and `run(args) -> int`.
_COMMANDS = {
    "info": "describe a matrix file, a connection list or a recording",
    "convert": "convert between matrix files and connection lists",
    "merge": "join the wmat files that Auryn wrote on several ranks",
    "plot": "plot weights or a recording",
    "demo": "simulate the Vogels-Abbott network or the cortical microcircuit",
    "doctor": "check the installation and the GPU",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit code. A wrong command line exits with 2."""
    console.escape_unencodable()
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv[0] if argv else None).parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", WmatWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message, args)
        try:
            code: int = args.run_command(args)
            sys.stdout.flush()
        except KeyboardInterrupt:
            return INTERRUPTED
        except (OSError, ValueError, IndexError, MemoryError, ImportError) as error:
            if console.is_closed_pipe(error):
                console.discard_output()
                return PIPE_CLOSED
            _tell("error", _cause(error), args)
            return FAILED
    return code


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Lists every command, but imports only the `chosen` one."""
    parser = argparse.ArgumentParser(
        prog="spikemat", description="Work with synaptic weight files."
    )
    parser.add_argument("--version", action="version", version=f"spikemat {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run_command=module.run)
    return parser


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _tell(level: str, message: object, args: argparse.Namespace) -> None:
    """Prints above any progress bar, with the library's keywords spelled as flags."""

    def flag(keyword: re.Match[str]) -> str:
        name, value = keyword[1], keyword[2]
        spelled = f"--{'no-' * (value == 'False')}{name.replace('_', '-')}"
        spelled += "" if value in (None, "True", "False") else f" {value}"
        return spelled if hasattr(args, name) else keyword[0]

    text = f"spikemat: {level}: {printable(re.sub(_KEYWORD, flag, str(message)))}"
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(text, file=sys.stderr)
    else:
        print(text, file=sys.stderr)
