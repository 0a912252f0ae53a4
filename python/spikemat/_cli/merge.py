"""`spikemat merge`."""

import argparse
import os

from .._core import io as core
from .._formats import wmat
from . import console, inputs, transfer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    console.add_files(parser, "inputs", "input", "the wmat file of each rank")
    parser.add_argument(
        "-o", "--output", required=True, help="the file to write or replace; - for standard output"
    )
    transfer.add_output_options(parser)
    parser.add_argument("--allow-missing", action="store_true", help="merge only some of the ranks")
    inputs.add_options(parser)


def run(args: argparse.Namespace) -> int:
    # A pipe can be read only once.
    on_disk = list(filter(os.path.isfile, args.inputs))
    if os.path.exists(args.output) and any(os.path.samefile(args.output, p) for p in on_disk):
        raise ValueError(f"{args.output} is one of the inputs, and would be lost")
    with wmat.sources(on_disk[:1]) as first:
        ranks = core.wmat_header(first[0])[1] if first else None
    if (ranks or 0) > len(args.inputs) and not args.allow_missing:
        raise ValueError(
            f"{on_disk[0]} is from a run on {ranks} ranks, not {len(args.inputs)}: "
            "name the file of each, or use --allow-missing"
        )
    transfer.copy(args, args.inputs)
    return 0
