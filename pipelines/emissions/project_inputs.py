"""Ingests a project with the datasets of its methodology, and finds the years and days that its rows cover."""

import datetime as dt
from collections.abc import Sequence

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.config.resolutions import load_resolutions
from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.ingest.stage import ingest_exports
from kilnledger.pipelines.progress import log_duration
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.project_cache import ProjectCache

END_OF_DAY_TOLERANCE_US = 3_610_000_000
"""A log that ends within this interval before midnight covers its day."""


def ingest_project(project: Project, files: Sequence[InputFile], store: ObjectStore) -> IngestResult:
    """Read the project's exports and resolutions, using the parse cache in `store`."""
    methodology = METHODOLOGIES[project.base_settings.methodology]
    cache = ProjectCache(store, project.id)
    flares = methodology.list_flares_by_year(project)
    with log_duration(f"{project.id}: reading the exports"):
        rows = ingest_exports(project, files, methodology.datasets, flares, cache)
    return IngestResult(project, files, rows, cache, load_resolutions(files))


def list_default_years(inputs: IngestResult) -> list[int]:
    """Return the years that run when none is requested: those with weighings or a [years.N] table."""
    project = inputs.project
    years_with_weighings = inputs.rows.get_years_with_rows(
        METHODOLOGIES[project.base_settings.methodology].dataset_names[0]
    )
    return sorted((years_with_weighings | set(project.settings_by_year)) & set(project.calendar.years))


def find_data_cutoff(inputs: IngestResult) -> dt.date | None:
    """Return the earlier of the last weighing and the flare log's last whole day. Later days are not a data gap."""
    project, logs = inputs.project, inputs.rows.logs
    methodology = METHODOLOGIES[project.base_settings.methodology]
    calendar = project.calendar
    last_weighing_day: dt.date | None = max(
        inputs.rows.tables[methodology.dataset_names[0]]["date"].unique(), default=None
    )
    if last_weighing_day is None or not logs:
        return last_weighing_day
    year = calendar.get_project_year(last_weighing_day)
    if year > max(logs) and not methodology.requires_flare_log(
        project.get_settings(year), calendar.get_year_range(year)
    ):
        return last_weighing_day
    return min(last_weighing_day, calendar.to_local_date(logs[max(logs)].last_us + END_OF_DAY_TOLERANCE_US) - ONE_DAY)
