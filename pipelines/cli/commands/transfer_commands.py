"""Commands that move data into and out of a portfolio."""

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.api.result_export import EXPORT_FORMATS
from kilnledger.pipelines.cli import parameters
from kilnledger.pipelines.cli.command import Subcommand
from kilnledger.pipelines.cli.console import print_diagnostic, print_line


@click.command("fetch", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@parameters.projects_option
def fetch_sources(portfolio: str, output_directory: str | None, projects: list[str] | None) -> int:
    """Copy new and changed files from each project's sources."""
    results = api.fetch(portfolio, projects=projects, out=output_directory)
    for result in results:
        if result.source_count:
            print_line(f"{result.project_id}: {result.describe_counts()}")
        for error in result.errors:
            print_diagnostic(f"{result.project_id}: {error}")
    if not any(result.source_count or result.errors for result in results):
        print_line("No project has a [[sources]] table in its project.toml, so there is nothing to fetch.")
    return int(not all(result.ok for result in results))


@click.command("export", cls=Subcommand)
@parameters.portfolio_argument
@click.argument("directory", help="Where to write. Files of the same names are replaced.")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(EXPORT_FORMATS),
    default="parquet",
    help="A file for each table, or one workbook (default: parquet).",
)
@parameters.output_option
def export_tables(portfolio: str, directory: str, file_format: str, output_directory: str | None) -> int:
    """Write the warehouse's result tables as files."""
    for path in api.export(portfolio, directory, format=file_format, out=output_directory):
        print_line(str(path))
    return 0
