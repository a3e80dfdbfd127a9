"""Commands that set up a project."""

import sys
from pathlib import Path

import click

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import diagnostics_output, parameters
from kilnledger.pipelines.cli.command import DEFAULT_WORKER_COUNT, Subcommand
from kilnledger.pipelines.cli.commands.run_commands import print_run_result
from kilnledger.pipelines.cli.console import ResolveTarget, print_diagnostic, print_line
from kilnledger.pipelines.text import escape_unencodable


@click.command("demo", cls=Subcommand)
@click.argument("directory", default="kilnledger-demo", help="Where to write the portfolio (default: kilnledger-demo).")
@parameters.output_option
def run_demo(directory: str, output_directory: str | None) -> int:
    """Generate a synthetic portfolio, and run it."""
    from kilnledger.pipelines.demo.demo_portfolio import write_demo

    print_diagnostic(f"Writing a synthetic portfolio to {directory}")
    write_demo(Path(directory), output_directory)
    result = api.run(directory, out=output_directory, workers=DEFAULT_WORKER_COUNT, progress=print_diagnostic)
    print_run_result(result, directory, output_directory)
    return int(not result.ok)


@click.command("init", cls=Subcommand)
@click.argument("directory", help="The new project's directory, such as my-portfolio/projects/my-plant.")
@click.option(
    "--methodology",
    type=click.Choice(["AMS-III.K", "AMS-III.E"]),
    default="AMS-III.K",
    help="The CDM methodology (default: AMS-III.K).",
)
def init_project(directory: str, methodology: str) -> int:
    """Create a project, with a project.toml template."""
    from kilnledger.pipelines.cli.project_template import create_project

    portfolio, project_directory = create_project(Path(directory), methodology)
    print_line(f"Started {project_directory}. Fill in project.toml, put the records in exports/, then:")
    print_line(f"  kilnledger check {portfolio}")
    return 0


@click.command("map", cls=Subcommand)
@parameters.portfolio_argument
@parameters.project_argument
@click.argument("files", nargs=-1, help="Files under the project's exports/ (default: all that cannot be read yet).")
@parameters.output_option
@click.option("--write", is_flag=True, help="Append the mapping to project.toml.")
@click.option("--dataset", metavar="NAME", help="The file's dataset, if it cannot be inferred.")
def map_export(
    portfolio: str, project: str, files: tuple[str, ...], output_directory: str | None, write: bool, dataset: str | None
) -> int:
    """Draft the [[exports]] column mappings for a project's files."""
    prompt = None
    if write and sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        prompt = diagnostics_output.prompt_for_option
    draft = api.draft_mapping(
        portfolio, project, files, dataset=dataset, write=write, out=output_directory, choose=prompt
    )
    if not draft.text:
        print_diagnostic(f"Every export of {project} can be read, so there is nothing to draft.")
        return 0
    print_line(escape_unencodable(draft.text, sys.stdout.encoding or "utf-8"))
    diagnostics_output.print_mapping_result(draft)
    return 0


@click.command("check", cls=Subcommand)
@parameters.portfolio_argument
@parameters.output_option
@parameters.years_option
@parameters.projects_option
@click.option("--html", "write_html", is_flag=True, help="Also write OUT/check.html, with a plot of each log.")
def check_portfolio(
    portfolio: str, output_directory: str | None, years: list[int] | None, projects: list[str] | None, write_html: bool
) -> int:
    """Run the QA/QC checks, and list data gaps and open tasks."""
    diagnostics = api.checklist(portfolio, years=years, projects=projects, out=output_directory, for_page=write_html)
    for project_diagnostics in diagnostics:
        target = ResolveTarget(portfolio, project_diagnostics.project_id, output_directory)
        diagnostics_output.print_project_diagnostics(project_diagnostics, target)
    if write_html:
        print_line(f"The page is {api.checklist_page(portfolio, diagnostics, out=output_directory)}")
    return int(any(project_diagnostics.blocked for project_diagnostics in diagnostics))
