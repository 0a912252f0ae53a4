"""`spikemat convert`."""

import argparse

from . import transfer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", help="a wmat, a checkpoint or an npz file; - for standard input")
    parser.add_argument("output", help="the file to write or replace; - for standard output")
    transfer.add_output_options(parser)
    parser.add_argument("--state", type=int, help="write this state alone of a ComplexMatrix")
    transfer.add_input_options(parser)


def run(args: argparse.Namespace) -> int:
    transfer.copy(args, [args.input], args.state)
    return 0
