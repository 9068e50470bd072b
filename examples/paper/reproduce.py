"""Trains and evaluates the models behind one table of docs/reproduction.md, and prints the table.

Work that is already in --out is not repeated, so a run that was stopped goes on where it was.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from comparison import Table
from lab import Lab
from preferences import diaries, ethics, matrix, sweep, value
from reasoning import arithmetic, processbench, rewardbench

TABLES: dict[str, Callable[[Lab], Table]] = {
    table.__name__: table
    for table in (ethics, diaries, matrix, value, sweep, arithmetic, processbench, rewardbench)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--out", type=Path, required=True, help="for the models and reports")
    args, flags = parser.parse_known_args()
    header, *rows = TABLES[args.table](Lab(args.data, args.out.resolve(), flags))
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
