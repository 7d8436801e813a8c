"""The command line: `python -m lightning_reliability report FOLDER [FOLDER ...]`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from lightning_reliability.report.files import MOST_MEGABYTES
from lightning_reliability.report.page import PageNames, write_report
from lightning_reliability.report.stored import history_files, load_runs


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m lightning_reliability")
    commands = parser.add_subparsers(dest="command", required=True)
    report = commands.add_parser(
        "report", help="write one HTML file from stored runs, and compare them if there are several"
    )
    report.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="or a history file")
    report.add_argument(
        "-o", "--output", type=Path, help="by default report.html in the first folder"
    )
    report.add_argument(
        "--class-names", nargs="+", metavar="NAME", help="in the order of the classes"
    )
    report.add_argument("--column-names", nargs="+", metavar="NAME", help="of a table, in order")
    report.add_argument("--prefix", default="reliability", help="the monitor's (%(default)s)")
    report.add_argument(
        "--max-megabytes",
        type=float,
        default=MOST_MEGABYTES,
        help="the largest file to read (%(default)s)",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Write the report and print its path. A bad file ends the program with a message."""
    parser = _parser()
    args = parser.parse_args(arguments)
    output = args.output
    if output is None:
        first = args.folders[0]
        output = (first.parent if first.is_file() else first) / "report.html"
    try:
        files = [file for folder in args.folders for file in history_files(folder, args.prefix)]
        runs = load_runs(files, args.max_megabytes)
        print(write_report(runs, output, PageNames.of(args.class_names, args.column_names)))
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
