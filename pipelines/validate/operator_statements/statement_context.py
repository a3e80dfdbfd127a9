"""An operator statement that changes the figures, and what the functions that find statements share."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.emissions.interface import Calculation, Methodology
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.emissions.step_outputs import SubperiodAnomaly
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.pipelines.ingest.stage import IngestedRows, ingest_exports
from kilnledger.pipelines.text import slugify
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.replacements import Change, OverrideSetting, Replacement


@dataclass(frozen=True)
class OperatorStatement:
    """A statement by the operator, with its impact in one subperiod."""

    subperiod: Subperiod[Any]
    text: str
    impact_tco2e: float | None
    """The ER that the subperiod would lose without the statement, or None if it cannot be calculated without it."""
    justification: str | None = None
    """The source or the reason that the operator gives."""
    anomaly: Anomaly | None = None


@dataclass(frozen=True)
class StatementContext[C: Calculation]:
    """A project's calculation, with access to the scenario engine and to the exports."""

    calculation: C
    methodology: Methodology
    dismissed: Sequence[SubperiodAnomaly] = ()
    """The unmapped data anomalies that a mapping's `unused` dismisses, each with the reason as its detail."""

    def make_key_anomaly(
        self, code: str, detail: str, subperiod: Subperiod[Any], key: Sequence[str], replacement: Replacement
    ) -> Anomaly:
        """Return an anomaly located at `key` in project.toml, in the year's table if the year sets it."""
        document = self.calculation.inputs.project.document
        path = list(key)
        if has_key(document.data, ("years", str(subperiod.year), *key)):
            path = ["years", str(subperiod.year), *key]
        line = document.find_key_line(path)
        context = {"setting": ".".join(key)}
        return Anomaly(code, detail, PROJECT_FILE_NAME, line, context=context, replacement=replacement)

    def compute_impacts(self, changes: Iterable[Change], subperiods: Subperiods[Any]) -> dict[int, float | None]:
        """Return ER less ER with `changes`, by subperiod id. It is None where ER cannot be calculated with them."""
        return ScenarioEngine(self.calculation, self.methodology).compute_impacts(changes, subperiods)

    def reread_exports(
        self,
        *,
        tables: Collection[str] | None = None,
        mappings: Sequence[ExportMapping] | None = None,
        skipped_corrections: Collection[tuple[str, int]] = (),
    ) -> IngestedRows:
        """Ingest the files that hold `tables` again, with `mappings`. An omitted argument keeps its actual value."""
        inputs, methodology = self.calculation.inputs, self.methodology
        project, files = inputs.project, inputs.files
        if mappings is not None:
            base_settings = project.base_settings.model_copy(update={"exports": list(mappings)})
            project = dataclasses.replace(project, base_settings=base_settings)
        if tables is not None:
            files = [file for file in files if _holds_any_table(file, tables)]
        flares_by_year = methodology.list_flares_by_year(project)
        return ingest_exports(
            project, files, methodology.datasets, flares_by_year, inputs.cache, skipped_corrections=skipped_corrections
        )


def override_setting(subperiods: Subperiods[Any], key: Sequence[str], value: object) -> Replacement:
    """Return the replacement that sets `key` to `value` in each year of `subperiods`."""
    years = sorted({subperiod.year for subperiod in subperiods})
    return tuple(OverrideSetting(year, tuple(key), value) for year in years)


def split_by_period(subperiods: Subperiods[Any]) -> list[Subperiods[Any]]:
    """Return the members of `subperiods` in each monitoring period, in date order."""
    periods = dict.fromkeys(subperiod.period for subperiod in subperiods)
    return [select_period(subperiods, period) for period in periods]


def select_period(subperiods: Subperiods[Any], period: DateRange) -> Subperiods[Any]:
    """Return the members of `subperiods` that lie in `period`."""
    return subperiods.filter_by(lambda subperiod: subperiod.period == period)


def affects_subperiod(finding: Finding, subperiod: Subperiod[Any]) -> bool:
    """Return whether the ingest `finding` applies to any day of `subperiod`."""
    return finding.affects_range(subperiod.year, subperiod.date_range.start, subperiod.date_range.end)


def has_key(table: object, key: Sequence[str]) -> bool:
    """Return whether the nested TOML `table` sets `key`."""
    for name in key:
        if not isinstance(table, dict) or name not in table:
            return False
        table = table[name]
    return True


def matches_table(mapping: ExportMapping, table: str) -> bool:
    """Return whether `mapping` matches `table`, a file or a sheet such as exports/book.xlsx#Fuel."""
    path = table.removeprefix("exports/")
    workbook, _, sheet = path.rpartition("#")
    if mapping.sheet is None:
        return mapping.matches_path(path) or mapping.matches_path(workbook)
    return mapping.matches_path(workbook) and slugify(sheet) == slugify(mapping.sheet)


def is_contained_in(table: str, containers: Collection[str]) -> bool:
    """Return whether `table` is one of `containers`, or a sheet or archive member of one."""
    return any(table == name or table.startswith((f"{name}/", f"{name}#")) for name in containers)


def _holds_any_table(file: InputFile, tables: Collection[str]) -> bool:
    return any(is_contained_in(table, (file.name, file.name.removesuffix(".gz"))) for table in tables)
