"""Parameter types, arguments and options that several commands share."""

import datetime as dt
import re
import tomllib
from typing import Any

import click

from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.text import YearOrPeriodEnd, parse_year_or_period_end

POSITIVE_INTEGER = click.IntRange(min=1)


def parse_year_range(text: str) -> list[int]:
    """Return the years of `2021`, or of the inclusive range `2015-2021`."""
    match = re.fullmatch(r"((?:19|20|21)\d\d)(?:-((?:19|20|21)\d\d))?", text)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise click.BadParameter(f"{text!r} is not a year such as 2021, or a range such as 2015-2021")
    return list(range(int(match[1]), int(match[2] or match[1]) + 1))


def parse_period(text: str) -> YearOrPeriodEnd:
    """Return a year, or the last day of a monitoring period."""
    try:
        return parse_year_or_period_end(text)
    except UsageError as error:
        raise click.BadParameter(str(error)) from None


def parse_date(text: str) -> dt.date:
    """Return the date that `text` gives in ISO 8601 format."""
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a date such as 2021-06-30") from None


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `KEY=VALUE`. A value that is not valid TOML is returned as a string."""
    key, _, value = (part.strip() for part in text.partition("="))
    if not (key and value):
        raise click.BadParameter(f"{text!r} is not KEY=VALUE, such as gwp=AR5 or gas.flare=enclosed")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _merge_year_ranges(_context: click.Context, _option: click.Parameter, ranges: list[list[int]]) -> list[int] | None:
    return [year for year_range in ranges for year in year_range] or None


def _list_projects(_context: click.Context, _option: click.Parameter, projects: tuple[str, ...]) -> list[str] | None:
    return list(projects) or None


portfolio_argument = click.argument("portfolio", help="The directory that contains projects/.")
project_argument = click.argument("project", help="The name of a directory under projects/.")
period_argument = click.argument(
    "period",
    metavar="YEAR",
    type=parse_period,
    help="A year such as 2021, or the last day of a monitoring period, such as 2021-06-30.",
)
pack_argument = click.argument("pack", help="The evidence pack (zip) that `kilnledger issue` wrote.")

output_option = click.option(
    "--out", "output_directory", metavar="DIRECTORY", help="The output directory (default: PORTFOLIO/output)."
)
years_option = click.option(
    "--year",
    "years",
    metavar="YEAR",
    type=parse_year_range,
    multiple=True,
    callback=_merge_year_ranges,
    help="2021, or 2015-2021. Repeatable (default: each year with data).",
)
projects_option = click.option(
    "--project",
    "projects",
    metavar="ID",
    multiple=True,
    callback=_list_projects,
    help="A project to include. Repeatable (default: all).",
)
workers_option = click.option(
    "--workers",
    "worker_count",
    metavar="N",
    type=POSITIVE_INTEGER,
    help="The number of worker processes (default: the CPU count, up to 8).",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
