"""`spikemat convert`."""

import argparse

from . import inputs, transfer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", help="a matrix file, a connection list or a recording; - for standard input"
    )
    parser.add_argument("output", help="the file to write or replace; - for standard output")
    transfer.add_output_options(parser)
    parser.add_argument(
        "--state", type=inputs.name_or_number, help="write this state alone: a name or a number"
    )
    parser.add_argument(
        "--snapshot", type=int, help="which snapshot of a recording (default: the last)"
    )
    inputs.add_options(parser)
    inputs.add_list_options(parser)


def run(args: argparse.Namespace) -> int:
    transfer.copy(args, [args.input], args.state, args.snapshot)
    return 0
