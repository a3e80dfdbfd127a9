"""Runs the stages of one project, and stores its years. Writes only that project's objects."""

import datetime as dt
from collections.abc import Callable, Collection, Sequence

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.project_inputs import find_data_cutoff, ingest_project, list_default_years
from kilnledger.pipelines.storage import period_results
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult, ProjectCalculation
from kilnledger.pipelines.storage.year_to_date_schema import YearToDate
from kilnledger.pipelines.validate.period_calculation import calculate_period_results


def calculate_project(
    project: Project,
    files: Sequence[InputFile],
    store: ObjectStore,
    extra_years: Collection[int] = (),
    *,
    only_extra_years: bool = False,
    build_year_to_date: Callable[[IngestResult, Sequence[PeriodResult]], YearToDate] | None = None,
) -> ProjectCalculation:
    """Calculate the project's default years and `extra_years`.

    With `only_extra_years`, calculate just `extra_years` and the years that share a monitoring period with them.
    """
    inputs = ingest_project(project, files, store)
    calendar = project.calendar
    default_years = list_default_years(inputs)
    linked_years = {
        year: sorted(calendar.get_years_sharing_period(year) & {year, *default_years}) for year in calendar.years
    }
    selected_years = set(extra_years) & set(calendar.years)
    if only_extra_years:
        selected_years = {linked_year for year in selected_years for linked_year in linked_years[year]}
    else:
        selected_years.update(default_years)

    today = calendar.get_today()
    data_cutoff = find_data_cutoff(inputs)
    results = calculate_period_results(inputs, selected_years, today, as_of=data_cutoff and min(data_cutoff, today))
    object_names = {}
    for year in sorted(selected_years):
        year_result = period_results.wrap_subperiods([result for result in results if result["year"] == year])
        result_name = store.put_json(project.id, year_result)
        object_names[str(year)] = [result_name, *period_results.list_referenced_objects(year_result)]
    problems = []
    if not default_years:
        problems = [finding for finding in inputs.rows.findings if finding.severity != "note"]
    calculation = ProjectCalculation(
        natural=default_years,
        crediting=list(calendar.years),
        sharing={str(year): others for year, others in linked_years.items() if len(others) > 1},
        years=object_names,
        problems=period_results.serialize_with_ids(problems),
        files=[report.to_record() for report in inputs.rows.file_reports],
        cache=[],
        holds_from_us=calendar.get_midnight_us(today),
        holds_until_us=_get_expiry_us(calendar, selected_years, today, data_cutoff),
    )
    if build_year_to_date:
        calculation["year_so_far"] = store.put_json(project.id, build_year_to_date(inputs, results))
    calculation["cache"] = sorted(inputs.cache.used_keys)
    return calculation


def _get_expiry_us(
    calendar: Calendar, years: Collection[int], today: dt.date, data_cutoff: dt.date | None
) -> int | None:
    """Return when the same files give another result: an unfinished subperiod ends, or a future day in them arrives."""
    if data_cutoff and data_cutoff > today:
        return calendar.get_midnight_us(today + ONE_DAY)
    ends = [date_range.end for year in years for date_range in calendar.get_subperiods(year) if date_range.end >= today]
    return calendar.get_midnight_us(min(ends) + ONE_DAY) if ends else None
