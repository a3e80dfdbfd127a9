"""The unit of calculation: a date range with its settings. Without `period_ends`, it is a whole project-year."""

import datetime as dt
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar, DateRange
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.models.field_types import SourcedNumber
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, Project
from kilnledger.pipelines.emissions.step_outputs import (
    AppliedInterpretation,
    Constant,
    DetailTable,
    FigureValue,
    PerformedChecks,
    StepOutput,
    SubperiodAnomaly,
    SubperiodFinding,
    SubperiodMetric,
    Term,
    collect_findings,
)
from kilnledger.pipelines.storage.period_results import FigureOrigin
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import get_checks_for_metric
from kilnledger.validation.finding_codes import get_finding_code
from kilnledger.validation.finding_model import Context, Finding, SeriesChart, Severity
from kilnledger.validation.frames import filter_rows, repeat_value, set_columns
from kilnledger.validation.metric_model import Metric
from kilnledger.validation.replacements import ForfeitDays, OverrideSetting, Replacement


@dataclass(frozen=True)
class Subperiod[S: Settings]:
    """A date range within one project-year and one monitoring period, with its settings."""

    year: int
    date_range: DateRange
    """The days that count. For an unfinished subperiod it ends before `full_range` does, and may be empty."""
    full_range: DateRange
    period: DateRange
    provisional: bool
    period_ended: bool
    settings: S
    calendar: Calendar

    @property
    def id(self) -> int:
        """The ordinal of the first day."""
        return self.date_range.start.toordinal()

    @property
    def period_id(self) -> int:
        """The ordinal of the monitoring period's last day."""
        return self.period.end.toordinal()

    @property
    def is_idle(self) -> bool:
        """Whether the year is declared idle."""
        return bool(self.settings.idle)

    @property
    def is_partial_year(self) -> bool:
        """Whether `date_range` differs from the whole project-year."""
        return self.date_range != self.calendar.get_year_range(self.year)

    def make_finding(
        self,
        severity: Severity,
        code: str,
        message: str,
        file: str | None = None,
        line: int | None = None,
        impact_tco2e: float | None = None,
        *,
        only_if_material: bool = False,
        chart: SeriesChart | None = None,
        context: Context | None = None,
        replacement: Replacement = (),
    ) -> SubperiodFinding:
        """Return a finding about this subperiod."""
        finding = Finding(
            severity,
            code,
            message,
            file,
            line,
            impact_tco2e=impact_tco2e,
            only_if_material=only_if_material,
            chart=chart,
            context=context or {},
            replacement=replacement,
        )
        return SubperiodFinding(self.id, finding)

    def report_missing_parameter(self, key: str, explanation: str = "", keys: Sequence[str] = ()) -> SubperiodFinding:
        """Return a blocking finding that project.toml has no `key`.

        `keys` lists the keys to add, if `key` is not exactly one dotted key.
        """
        message = f"{PROJECT_FILE_NAME} has no {key}{explanation}. Add it."
        return self.make_finding(
            "block", "parameter_missing", message, PROJECT_FILE_NAME, context={"keys": list(keys or [key])}
        )

    def cite_interpretation(self, interpretation: str) -> AppliedInterpretation:
        """Return the step output that records `interpretation` as applied to this subperiod."""
        return AppliedInterpretation(self.id, interpretation)

    def make_metric(
        self,
        name: str,
        value: float | None,
        *,
        detail: str | None = None,
        file: str | None = None,
        line: int | None = None,
        tonnes: float | None = None,
        follows: str | None = None,
        chart: SeriesChart | None = None,
        context: Context | None = None,
        replacement: Replacement = (),
    ) -> SubperiodMetric:
        """Return a metric of this subperiod.

        The arguments are the fields of `Metric`; an unknown `name` is an error.
        """
        get_checks_for_metric(name)
        return SubperiodMetric(
            self.id, Metric(name, value, detail, file, line, tonnes, follows, chart, context or {}, replacement)
        )

    def report_anomaly(self, anomaly: Anomaly) -> SubperiodAnomaly:
        """Return `anomaly` as an output of this subperiod. An undeclared code is an error."""
        get_finding_code(anomaly.code)
        return SubperiodAnomaly(self.id, anomaly)

    def record_checks(self, *codes: str) -> PerformedChecks:
        """Return the output which records that a detector looked for `codes` in this subperiod."""
        return PerformedChecks(self.id, codes)

    def forfeit_all_days(self) -> Replacement:
        """Return the replacement that forfeits all that this subperiod earns."""
        return (ForfeitDays(self.date_range.start, self.date_range.end),)

    def override_setting(self, key: str, value: object) -> Replacement:
        """Return the replacement that sets the dotted `key` to `value` in this subperiod's year."""
        return (OverrideSetting(self.year, tuple(key.split(".")), value),)

    def make_detail_table(self, table: str, rows: Iterable[Mapping[str, Any]]) -> DetailTable:
        """Return `rows` as this subperiod's rows of the report table `table`."""
        return DetailTable(self.id, table, list(rows))

    def make_term(self, name: str, value: float, origin: FigureOrigin, source: str, rows: tuple[str, ...] = ()) -> Term:
        """Return a term that has `value` in this subperiod only."""
        return Term({self.id: FigureValue(name, value, origin, source, rows=rows)})

    def make_constant_term(self, name: str, constant: Constant) -> Term:
        """Return a term that has the value of `constant` in this subperiod."""
        return self.make_term(name, constant.value, "constant", constant.source)

    def make_configured_term(
        self, name: str, number: SourcedNumber | None, key: str, default: Constant | None = None
    ) -> Term:
        """Return a term of `number`, configured under `key`, or else of `default`. With neither, the term blocks."""
        if number:
            return self.make_term(
                name, number.value, "stated", number.source or f"{PROJECT_FILE_NAME}, {key}; no source is given"
            )
        if default:
            return self.make_term(name, default.value, "default", default.source)
        return Term(findings=(self.report_missing_parameter(key),))


@dataclass(frozen=True)
class Subperiods[S: Settings]:
    """A subset of a project's subperiods, in date order."""

    members: tuple[Subperiod[S], ...]
    days: pl.DataFrame
    """One row per day, with the columns part, period, date, starts_us and ends_us."""

    @staticmethod
    def from_members(members: Iterable[Subperiod[S]]) -> Subperiods[S]:
        """Build the collection of `members`, with its table of days."""
        member_tuple, days = tuple(members), []
        for subperiod in member_tuple:
            dates = [
                subperiod.date_range.start + ONE_DAY * offset for offset in range(subperiod.date_range.day_count + 1)
            ]
            midnights = list(map(subperiod.calendar.get_midnight_us, dates))
            days += [
                (subperiod.id, subperiod.period_id, *day) for day in zip(dates, midnights, midnights[1:], strict=False)
            ]
        schema = {"part": pl.Int32, "period": pl.Int32, "date": pl.Date, "starts_us": pl.Int64, "ends_us": pl.Int64}
        return Subperiods(member_tuple, pl.DataFrame(days, schema, orient="row"))

    def __iter__(self) -> Iterator[Subperiod[S]]:
        return iter(self.members)

    def __bool__(self) -> bool:
        return bool(self.members)

    @cached_property
    def ids(self) -> list[int]:
        """The subperiod ids, in order."""
        return [subperiod.id for subperiod in self]

    @cached_property
    def frame(self) -> pl.DataFrame:
        """One row per subperiod, with the columns part, period, year and days."""
        rows = [
            (subperiod.id, subperiod.period_id, subperiod.year, subperiod.date_range.day_count) for subperiod in self
        ]
        return pl.DataFrame(rows, dict.fromkeys(("part", "period", "year", "days"), pl.Int32), orient="row")

    def filter_by(self, predicate: Callable[[Subperiod[S]], object]) -> Subperiods[S]:
        """Return the subperiods that satisfy `predicate`."""
        selected = tuple(filter(predicate, self))
        if len(selected) == len(self.members):
            return self
        return Subperiods(selected, _select_by_id(self.days, [subperiod.id for subperiod in selected]))

    def exclude_blocked(self, step_outputs: Iterable[StepOutput]) -> Subperiods[S]:
        """Return the subperiods that have no blocking finding in `step_outputs`."""
        blocked_ids = {
            step_output.subperiod_id
            for step_output in collect_findings(step_outputs)
            if step_output.finding.severity == "block"
        }
        return self.filter_by(lambda subperiod: subperiod.id not in blocked_ids)

    def select_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows that belong to these subperiods."""
        return _select_by_id(rows, self.ids)

    def assign_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows whose `date` is in a subperiod, with the columns `part` and `period` added."""
        return self.assign_dates(rows, rows["date"])

    def assign_dates(self, rows: pl.DataFrame, dates: pl.Series) -> pl.DataFrame:
        """Return the rows whose element of `dates` is in a subperiod, with the columns `part` and `period` set."""
        # The days are in order. A null date becomes NaT, which sorts after all of them.
        known_days, row_days = self.days["date"].to_numpy(), dates.to_numpy()
        indexes = np.searchsorted(known_days, row_days)
        is_known = np.searchsorted(known_days, row_days, "right") > indexes
        keys = [pl.Series(name, self.days[name].to_numpy()[indexes[is_known]]) for name in ("part", "period")]
        return set_columns(filter_rows(rows, pl.Series(is_known)), keys)

    def to_local_date(self, timestamp_column: str) -> pl.Expr:
        """Return an expression for the local date of `timestamp_column`.

        An instant before the first subperiod maps to the day before it, and one after the last maps to null.
        """
        if self.days.is_empty():
            return pl.lit(None, pl.Date)
        calendar, dates = self.members[0].calendar, [*self.days["date"]]
        edges = pl.concat([self.days["starts_us"], self.days["ends_us"]]).unique().sort()
        known_dates = set(dates)
        days = [day if day in known_dates else None for day in map(calendar.to_local_date, edges)]
        edge_index = pl.lit(edges).search_sorted(pl.col(timestamp_column).to_physical(), "right")
        return pl.lit(pl.Series([dates[0] - ONE_DAY, *days], dtype=pl.Date)).gather(edge_index)

    def fill_from_period(self, rows: pl.DataFrame, *group_columns: str) -> pl.DataFrame:
        """Return `rows`, adding the period's rows to each subperiod that has none in a group, marked `is_borrowed`."""
        marked = rows.hstack([repeat_value("is_borrowed", False, pl.Boolean, rows.height)])
        if len({subperiod.period_id for subperiod in self}) == len(self.members):
            return marked
        period_rows = self.frame.select("part", "period").join(
            rows.drop("part"), on="period", maintain_order="left_right"
        )
        borrowed = period_rows.join(rows, on=["part", *group_columns], how="anti", maintain_order="left")
        return pl.concat([marked, borrowed.with_columns(is_borrowed=True).select(marked.columns)])

    def build_term(self, term_factory: Callable[[Subperiod[S]], Term]) -> Term:
        """Merge the terms that `term_factory` returns for each subperiod."""
        return Term.from_terms(map(term_factory, self))

    def make_constant_term(self, name: str, value: float, source: str) -> Term:
        """Return a term that has `value` in every subperiod."""
        return self.build_term(lambda subperiod: subperiod.make_term(name, value, "constant", source))

    def make_configured_term(
        self, name: str, get_setting: Callable[[S], SourcedNumber | None], key: str, default: Constant | None = None
    ) -> Term:
        """Return a term of the setting that `get_setting` selects. `key` may contain `{year}`."""
        return self.build_term(
            lambda subperiod: subperiod.make_configured_term(
                name, get_setting(subperiod.settings), key.format(year=subperiod.year), default
            )
        )

    def cite_interpretation(self, interpretation: str) -> list[AppliedInterpretation]:
        """Record `interpretation` as applied to every subperiod."""
        return [subperiod.cite_interpretation(interpretation) for subperiod in self]

    def tabulate_terms(self, **terms: Term) -> pl.DataFrame:
        """Return one row per subperiod, with a column for each of `terms`."""
        columns = (
            pl.Series(name, [term.get_value(id_) for id_ in self.ids], pl.Float64) for name, term in terms.items()
        )
        return self.frame.hstack(list(columns))

    def group_rows(self, rows: pl.DataFrame, key: str = "part") -> Iterator[tuple[Subperiod[S], list[dict[str, Any]]]]:
        """Yield each subperiod with its rows or, if `key` is "period", with its period's rows."""
        grouped: dict[int, list[dict[str, Any]]] = {}
        for row in rows.to_dicts():
            grouped.setdefault(row[key], []).append(
                {name: value for name, value in row.items() if name not in ("part", "period")}
            )
        return (
            (subperiod, grouped.get(subperiod.id if key == "part" else subperiod.period_id, [])) for subperiod in self
        )


def _select_by_id(rows: pl.DataFrame, subperiod_ids: Collection[int]) -> pl.DataFrame:
    return filter_rows(rows, pl.Series(np.isin(rows["part"].to_numpy(), list(subperiod_ids), kind="sort")))


def split_into_subperiods(
    project: Project, years: Collection[int], today: dt.date, as_of: dt.date | None
) -> list[Subperiod[Any]]:
    """Return the subperiods of `years`. One that had not ended before `today` counts up to `as_of`."""
    calendar, subperiods = project.calendar, []
    for year in sorted(years):
        for full_range in calendar.get_subperiods(year):
            is_unfinished = full_range.end >= today
            previous_day = full_range.start - ONE_DAY
            date_range = full_range
            if is_unfinished:
                date_range = DateRange(full_range.start, min(full_range.end, max(as_of or previous_day, previous_day)))
            period = calendar.get_period(full_range.start)
            subperiods.append(
                Subperiod(
                    year,
                    date_range,
                    full_range,
                    period,
                    is_unfinished,
                    period.end < today,
                    project.get_settings(year),
                    calendar,
                )
            )
    return subperiods
