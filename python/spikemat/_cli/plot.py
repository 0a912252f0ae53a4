"""`spikemat plot`."""

import argparse
from pathlib import Path
from typing import Any

from .._core import monitor as core
from .._monitor import read_snapshots
from . import console, inputs, pictures, transfer

_KINDS = ("heatmap", "histogram", "weights-over-time", "receptive-fields", "response-fields")
_MOVIES = (".gif", ".mp4")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files = "a matrix, a list or a recording, or a file for each rank"
    console.add_files(parser, "files", "FILE", files)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        help="a picture, or a .gif or .mp4 to animate a recording (default: a window)",
    )
    add("--kind", choices=_KINDS, default="heatmap", help="default: heatmap")
    add(
        "--snapshot", type=int, default=-1, help="which snapshot of a recording (default: the last)"
    )
    add(
        "--state",
        type=inputs.name_or_number,
        default=0,
        help="which state, by name or number (default: 0)",
    )
    add("--neurons", type=int, nargs="+", metavar="N", help="whose fields to draw")
    add(
        "--grid", type=int, nargs="+", metavar="N", help="x, y and z of the grid that fields lie on"
    )
    add(
        "--range",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        dest="weight_range",
        help="the weights that the colours or the bins span (default: all)",
    )
    add("--log", action="store_true", help="a logarithmic scale for the colours or the counts")
    inputs.add_options(parser)
    inputs.add_list_options(parser)


def run(args: argparse.Namespace) -> int:
    from .. import plot  # here, because matplotlib is optional and slow to import

    (source, labels), kind = _open(args), args.kind.replace("-", "_")
    options = {name: getattr(args, name) for name in ("neurons", "grid") if getattr(args, name)}
    if options and not kind.endswith("fields"):
        raise ValueError("--neurons and --grid are for receptive-fields and response-fields")
    scale = {name: getattr(args, name) for name in ("weight_range", "log") if getattr(args, name)}
    if scale and kind == "weights_over_time":
        raise ValueError("--range and --log are not for weights-over-time")
    options |= scale
    if labels is not None and (kind == "heatmap" or kind.endswith("fields")):
        options["labels"] = labels
    if args.output is None:
        _expect_display()
    elif not args.output.suffix:
        raise ValueError(f"{args.output} needs a suffix that names a format, such as .png")

    if args.output and args.output.suffix.lower() in _MOVIES:
        pictures.write(
            args.output, _movie_saver(plot.animate(source, kind, **options), args.output)
        )
        return 0
    if kind != "weights_over_time":
        options["snapshot"] = args.snapshot
    figure = getattr(plot, kind)(source, **options).figure
    if args.output:
        pictures.write(args.output, lambda path: figure.savefig(path, dpi=150))
    else:
        import matplotlib.pyplot as plt

        plt.show()
    return 0


def _open(args: argparse.Namespace) -> tuple[Any, Any]:
    """What to plot, and its neurons' labels if it has any."""
    if core.Recording.is_at(args.files[0]):
        inputs.options(args).expect_only("a recording")
        if args.state != 0:
            raise ValueError(f"--state is {args.state}, but a recording holds one state")
        return read_snapshots(args.files), None
    with transfer.on_host():
        loaded = transfer.read(
            args, args.files, dtype=None, text_dtype="float32", keep_delays=False
        )
        return loaded.matrix.to_sparse(state=args.state, column_access=False), loaded.labels


def _expect_display() -> None:
    import matplotlib

    if matplotlib.get_backend().lower() == "agg":
        raise ValueError("there is no display for a window: name a file with --output")


def _movie_saver(animation: Any, output: Path) -> Any:
    from matplotlib.animation import writers

    writer = "pillow" if output.suffix.lower() == ".gif" else "ffmpeg"
    if not writers.is_available(writer):
        raise ValueError(f"{output} needs {writer}, which is not installed: write a .gif")
    return lambda path: animation.save(path, writer=writer)
