"""Console output of the `check` and `map` commands."""

import itertools
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from kilnledger.pipelines.cli.console import ResolveTarget, print_diagnostic, print_line
from kilnledger.pipelines.text import format_count, format_truncated_list, quote_value
from kilnledger.validation.schemas.results import source_files

if TYPE_CHECKING:
    from kilnledger.pipelines.onboarding.checklist import ChecklistTask
    from kilnledger.pipelines.onboarding.coverage import CoverageGrid
    from kilnledger.pipelines.onboarding.diagnostics import ProjectDiagnostics
    from kilnledger.pipelines.onboarding.drafting.row_summaries import RowSummary
    from kilnledger.pipelines.onboarding.map_command import MappingPrompt, MappingResult
    from kilnledger.validation.schemas.results.source_files import FileRecord


def print_project_diagnostics(diagnostics: ProjectDiagnostics, target: ResolveTarget) -> None:
    """Print one project's diagnostics, with the task count first and the task list last so that both stay visible."""
    print_line(f"{diagnostics.project_id}: {_summarize_tasks(diagnostics.tasks)}")
    years = ", ".join(f"{year} {period_result['status']}" for year, period_result in diagnostics.years.items())
    print_line(
        f"  {years or 'No year to run: there are no weighings in the crediting period, and no [years.N] table.'}\n"
    )
    studies = (
        study for period_result in diagnostics.years.values() for study in period_result["details"].get("studies", ())
    )
    study_files = {file["file"]: file for study in studies for file in study.get("files", ())}
    _print_files([*diagnostics.files, *study_files.values()])
    if diagnostics.grids:
        heading = "Days with records"
        if diagnostics.drafted:
            heading += ", once the drafts below are in place"
        print_line(f"\n  {heading}")
    for grid in diagnostics.grids:
        _print_coverage_grid(grid)
    commands_by_finding: dict[tuple[str, str], list[str]] = {}
    for period_result in diagnostics.years.values():
        for finding in period_result["findings"]:
            commands = commands_by_finding.setdefault((finding["code"], finding["message"]), [])
            commands += [command for command in target.list_commands(finding) if command not in commands]
    _print_tasks(diagnostics.tasks, commands_by_finding)
    print_line()


def _summarize_tasks(tasks: Sequence[ChecklistTask]) -> str:
    open_tasks = [task for task in tasks if task.severity != "note"]
    blocking_count = sum(task.severity == "block" for task in open_tasks)
    if not open_tasks:
        return "nothing to do"
    return f"{format_count(len(open_tasks), 'thing')} to do ({blocking_count:,} blocking), listed at the end"


def prompt_for_option(question: MappingPrompt) -> int | None:
    """Prompt on stderr, since stdout has the TOML. Return the chosen index, or None for an empty answer."""
    print_diagnostic(f"\n{question.file}: {question.text}")
    for number, (lines, samples) in enumerate(zip(question.options, question.samples, strict=True), 1):
        values = [f"({quote_value(header)} has {', '.join(cells)})" for header, cells in samples.items()]
        print_diagnostic(f"  {number}. " + "\n     ".join([*lines, *values]))
    numbers = [str(number) for number in range(1, len(question.options) + 1)]
    while True:
        print_diagnostic(f"Type {' or '.join(numbers)}, or just Enter if none is right or you do not know:")
        answer = sys.stdin.readline().strip()
        if not answer or answer in numbers:
            return numbers.index(answer) if answer else None


def print_mapping_result(mapping_result: MappingResult) -> None:
    """Print the sample rows, findings and open questions of a drafted mapping to stderr."""
    if mapping_result.questions and any(trial.extracts for trial in mapping_result.trials):
        print_diagnostic("\nUnder the first option of each CHOOSE:")
    for trial in mapping_result.trials:
        for extract in trial.extracts:
            print_diagnostic("\n".join(["", *_format_sample_rows(extract)]))
        for line in trial.left_out:
            print_diagnostic(f"  Left out: {line}")
        if trial.outside:
            print_diagnostic(
                f"  {format_count(trial.outside, 'row')} outside project.toml's crediting period will not count."
            )
        for finding in trial.findings[:10]:
            print_diagnostic(f"  {finding.severity} [{finding.code}] {finding.message}")
    if mapping_result.findings:
        print_diagnostic("\nWith the drafted mappings, a run would also find:")
    for stored_finding in mapping_result.findings:
        print_diagnostic(f"  {stored_finding['severity']} [{stored_finding['code']}] {stored_finding['message']}")
    if mapping_result.lacking:
        missing_inputs = ", ".join(mapping_result.lacking)
        print_diagnostic(f"\nIt cannot be compared with the plant's other records until there are: {missing_inputs}.")
    if mapping_result.questions:
        print_diagnostic("\nThe data does not answer these questions (CHOOSE). Remove the # from one option of each:")
    for file, questions in mapping_result.questions_by_file.items():
        print_diagnostic("\n".join([f"  {file}", *(f"    {question}" for question in questions)]))
    if mapping_result.standing:
        lines = ", ".join(str(line) for line in mapping_result.standing if line)
        print_diagnostic(
            f"\nproject.toml already has a table for this (line {lines}), and gets no second. Edit or remove that one."
        )
    if mapping_result.written:
        print_diagnostic("\nAppended to project.toml.")
    elif not mapping_result.standing:
        print_diagnostic("\nIf this is right, run it again with --write.")


def _format_sample_rows(extract: RowSummary) -> Iterator[str]:
    dates = f", {extract.first_day} to {extract.last_day}" if extract.first_day else ""
    yield f"{extract.file} as {extract.dataset}: {format_count(extract.rows, 'row')}{dates}"
    lines = [extract.columns, *([cell[:30] for cell in row] for row in extract.first_rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    yield from ("  " + "  ".join(map(str.ljust, line, widths, strict=False)).rstrip() for line in lines)
    if extract.totals:
        yield f"  {'; '.join(extract.totals)}"


def _print_coverage_grid(grid: CoverageGrid) -> None:
    print_line(f"    {grid.year:<13}" + "".join(f"{month:%b}".rjust(4) for month in grid.months))
    for name, days in grid.days.items():
        print_line(f"    {name:<13}" + "".join(f"{day_count or '-':>4}" for day_count in days))


def _print_tasks(tasks: Sequence[ChecklistTask], commands_by_finding: Mapping[tuple[str, str], Sequence[str]]) -> None:
    numbers, notes_first = itertools.count(1), sorted(tasks, key=lambda task: task.severity != "note")
    for group, group_tasks in itertools.groupby(notes_first, key=lambda task: task.group):
        print_line(f"\n  {group}")
        for task in group_tasks:
            bullet = "  -" if task.severity == "note" else f"{next(numbers):2}."
            label = " ".join(filter(None, (task.severity, task.years, task.code and f"[{task.code}]")))
            print_line(f"  {bullet} {label} {task.text}" if task.code else f"  {bullet} {task.text}")
            for command in commands_by_finding.get((task.code, task.text), ()):
                print_line(f"      {command}")
            if task.paste:
                print_line(f"\n{task.paste}\n")
    if all(task.severity == "note" for task in tasks):
        print_line("\n  Nothing is left to do.")


def _print_files(files: Sequence[FileRecord]) -> None:
    """Print each group of files that were read in the same way once, with their total row counts."""
    unused, empty_files = source_files.collect_unused_columns(files), []
    files_by_description: dict[tuple[str, ...], list[FileRecord]] = {}
    for file in files:
        if file["outcome"] == "read" and not file["rows_read"]:
            empty_files.append(file["file"])
        else:
            files_by_description.setdefault(tuple(_describe_file(file, unused.get(file["file"], {}))), []).append(file)
    for (outcome, *lines), group in files_by_description.items():
        names = [file["file"] for file in group]
        file_label = ", ".join(names) if len(names) <= 3 else f"{len(names):,} files, {names[0]} to {names[-1]}"
        print_line("\n    ".join([f"  {file_label}: {outcome}", *lines]))
        if lines:
            reasons = sum((Counter(source_files.count_unused_rows(file)) for file in group), Counter[str]())
            print_line(f"    {_format_row_counts(group)}")
            if reasons:
                print_line(f"    Rows not used: {'; '.join(f'{rows:,} {reason}' for reason, rows in reasons.items())}")
    if empty_files:
        print_line(f"  No rows in {format_truncated_list(empty_files, max_items=15)}")


def _describe_file(file: FileRecord, unused: dict[str, str]) -> Iterator[str]:
    """Yield the file's dataset and, if it was read, its format and columns."""
    yield (file["dataset"] or "no dataset") + ("" if file["outcome"] == "read" else f" ({file['outcome']})")
    if file["outcome"] != "read":
        return
    detected_format = {
        "encoding": file["encoding"],
        "separator": file["separator"],
        "decimal": (file["decimal"] or "").replace(",", "comma").replace(".", "point"),
        "date order": file["date_order"],
        "timezone": file["timezone"],
    }
    yield ", ".join([str(file["form"]), *(f"{key} {value}" for key, value in detected_format.items() if value)])
    columns = []
    for name, header in file["columns"].items():
        unit = f" [{file['units'][name]}]" if name in file["units"] else ""
        columns.append((name if header.partition(" (")[0] == name else f'{name} from "{header}"') + unit)
    yield ", ".join(columns)
    if unused:
        unused_labels = (f'"{header}"' + (f" ({reason})" if reason else "") for header, reason in unused.items())
        yield f"Columns not used: {', '.join(unused_labels)}"


def _format_row_counts(files: Sequence[FileRecord]) -> str:
    accepted = sum(file["rows_accepted"] for file in files)
    duplicate = sum(file["rows_duplicate"] for file in files)
    rejected = sum(file["rows_rejected"] for file in files)
    rows = format_count(accepted + duplicate + rejected, "row")
    return f"{rows} = {accepted:,} accepted + {duplicate:,} duplicate + {rejected:,} rejected"
