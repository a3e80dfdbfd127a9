"""The lower bound of a run's time: parse the same CSV files with Polars, and discard the rows."""

import sys
from pathlib import Path

import polars as pl


def parse_exports(portfolio_directory: Path) -> None:
    """Parse every yearly CSV export under `portfolio_directory`."""
    for path in sorted(portfolio_directory.glob("projects/*/exports/*/*.csv")):
        pl.read_csv(path)


if __name__ == "__main__":
    parse_exports(Path(sys.argv[1]))
