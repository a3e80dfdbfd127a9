"""The interface of a methodology: its inputs, its result and the functions it provides."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import polars as pl

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.config.resolutions import Resolution
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.instruments import InstrumentUsage
from kilnledger.pipelines.emissions.step_outputs import StepOutputs, Term
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.pipelines.ingest.stage import IngestedRows
from kilnledger.pipelines.storage.project_cache import ProjectCache
from kilnledger.validation.replacements import CancelDowntime, ExcludeRows, LogGap, Replacement, ReplaceValues
from kilnledger.validation.schemas.dataset_spec import Dataset
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

type LogChange = LogGap | ExcludeRows | ReplaceValues


@dataclass(frozen=True)
class IngestResult:
    """A project's configuration, input files, ingested rows and cache."""

    project: Project
    files: Sequence[InputFile]
    rows: IngestedRows
    cache: ProjectCache
    resolutions: Sequence[Resolution] = ()
    applied_changes: Replacement = ()
    """The changes that a scenario has made. Those of the flare log and the downtime take effect when these are read."""

    @property
    def log_changes(self) -> list[LogChange]:
        """The applied changes to the flare log, which stays on disk until it is aggregated."""
        changes: list[LogChange] = []
        for change in self.applied_changes:
            is_log_row_change = isinstance(change, ExcludeRows | ReplaceValues) and change.dataset == "flare"
            if isinstance(change, LogGap) or is_log_row_change:
                changes.append(cast(LogChange, change))
        return changes

    @property
    def cancelled_downtime(self) -> list[CancelDowntime]:
        """The applied cancellations of declared downtime."""
        return [change for change in self.applied_changes if isinstance(change, CancelDowntime)]


@dataclass(frozen=True)
class Calculation:
    """The emissions calculation of a project's subperiods. Each methodology extends it in a subclass."""

    inputs: IngestResult
    subperiods: Subperiods[Any]
    calculated_subperiods: Subperiods[Any]
    """The subperiods that have no blocking finding."""
    tables: Tables
    """The rows of each dataset, with their `part` and `period`."""
    reduction: Term
    instrument_usage: InstrumentUsage
    calibrations: pl.DataFrame
    step_outputs: StepOutputs

    @cached_property
    def scenario_cache(self) -> dict[object, Any]:
        """The scenarios that the engine has derived from this calculation."""
        return {}

    @cached_property
    def operating_subperiods(self) -> Subperiods[Any]:
        """The calculated subperiods that are not idle."""
        return self.calculated_subperiods.filter_by(lambda subperiod: not subperiod.is_idle)


@dataclass(frozen=True)
class Methodology:
    """The datasets and functions that implement one methodology."""

    directory_name: str
    """Its directory under sql/ and reports/workbook/."""
    dataset_names: tuple[str, ...]
    """The first is the primary dataset, whose rows earn credits and determine which years exist."""
    get_citations: Callable[[str], Mapping[str, str]]
    calculate: Callable[..., Calculation]
    """Runs the equations on subperiods and inputs. A scenario also passes the actual calculation, to reuse from."""
    describe: Callable[[Any], StepOutputs]
    """Takes the result of `calculate`. Returns the report's tables and the methodology's own metrics."""
    estimate: Callable[[Subperiods[Any], Project, Sequence[InputFile]], StepOutputs]
    """Runs the same equations ex ante, on [plan]."""
    list_flares: Callable[[Any, DateRange], list[str]] = lambda _settings, _days: []
    """The flares that the settings declare for these days."""
    requires_flare_log: Callable[[Any, DateRange], bool] = lambda _settings, _days: False
    get_adoption_date: Callable[[str], dt.date | None] = lambda _version: None
    evaluate_study: Callable[[Project, Sequence[InputFile], str], list[dict[str, Any]]] | None = None
    """Evaluates a named study once for each way in which the project uses it."""

    @property
    def datasets(self) -> dict[str, Dataset]:
        """The schemas of the methodology's datasets, by name."""
        return {name: EXPORT_DATASETS[name] for name in self.dataset_names}

    def list_flares_by_year(self, project: Project) -> dict[int, list[str]]:
        """Return the ids of the flares that `project` declares in each year."""
        calendar = project.calendar
        return {
            year: self.list_flares(project.get_settings(year), calendar.get_year_range(year)) for year in calendar.years
        }
