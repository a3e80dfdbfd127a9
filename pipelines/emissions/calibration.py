"""Conservative adjustment of readings for late or failed calibrations, in the direction that lowers reductions."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import polars as pl

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.step_outputs import (
    IntermediateTable,
    StepOutput,
    StepOutputs,
    SubperiodFinding,
    Term,
)
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.pipelines.text import format_count, format_suggestion, normalize_instrument_id, quote_value, slugify
from kilnledger.validation.schemas.dataset_spec import Dataset

FACTOR_SUFFIX = "__factor"
"""An adjusted column `x` gains `x__factor`, so the workbook can show the reading and its adjustment separately."""
INSTRUMENT_ID_COLUMNS = ("flare_id", "meter_id", "scale_id")
NET_MASS_COLUMNS = {"raw_material": "wet_mass_t", "charcoal": "mass_t", "biomass": "mass_t"}
"""Net mass column by dataset. The tare is already subtracted, so an error in gross or tare changes the net."""
Tables = Mapping[str, pl.DataFrame]


class HasReduction(Protocol):
    """A calculation result with emission reductions and step outputs."""

    @property
    def reduction(self) -> Term:
        """Emission reductions by subperiod."""
        ...

    @property
    def step_outputs(self) -> StepOutputs:
        """The outputs of the calculation's steps."""
        ...


@dataclass(frozen=True)
class CalibrationAdjustment:
    """The daily calibration error to apply to one column of one dataset."""

    dataset: str
    column: str
    days: pl.DataFrame
    """The rows of common/calibration_errors.sql, and `sign`."""

    def with_signs(self, signs: Mapping[int, int]) -> CalibrationAdjustment:
        """Return a copy whose direction in each subperiod is `signs[subperiod_id]`."""
        return dataclasses.replace(
            self, days=self.days.with_columns(sign=pl.col("part").replace_strict(signs, default=0))
        )

    def build_factor_expression(self, instrument: pl.Expr | None, instrument_ids: Collection[str]) -> pl.Expr:
        """Return each row's multiplier. A row with no instrument id is attributed to every instrument."""
        day, errors = pl.col("date"), []
        for (calibrated_id,), days in self.days.group_by("instrument_id", maintain_order=True):
            error = day.replace_strict(days["date"], days["error"], default=0.0)
            spellings = [
                name
                for name in instrument_ids
                if calibrated_id and normalize_instrument_id(name) == normalize_instrument_id(calibrated_id)
            ]
            if instrument is not None and spellings:
                is_other_instrument = instrument.is_not_null() & ~instrument.cast(pl.String).is_in(spellings)
                error = pl.when(is_other_instrument).then(0.0).otherwise(error)
            errors.append(error)
        signs = self.days.unique("date")
        return 1 + day.replace_strict(signs["date"], signs["sign"], default=0) * pl.max_horizontal(errors)

    def adjust_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return `rows` with the column adjusted and its cumulative factor recorded."""
        id_column = next((column for column in INSTRUMENT_ID_COLUMNS if column in rows), None)
        if id_column:
            factor = self.build_factor_expression(pl.col(id_column), list(rows[id_column].unique().drop_nulls()))
        else:
            factor = self.build_factor_expression(None, ())
        # Bills and register readings are adjusted after they are prorated by day.
        column = "consumed_kwh" if self.dataset == "electricity" else self.column
        if self.dataset in NET_MASS_COLUMNS and column in ("gross_t", "tare_t"):
            factor = (
                (1 + (factor - 1) * pl.col(column) / pl.col(NET_MASS_COLUMNS[self.dataset])).fill_nan(1).fill_null(1)
            )
            column = NET_MASS_COLUMNS[self.dataset]
        if column + FACTOR_SUFFIX in rows:
            previous_factor = pl.col(column + FACTOR_SUFFIX)
        else:
            previous_factor = pl.lit(1.0)
        return rows.with_columns(
            (previous_factor * factor).alias(column + FACTOR_SUFFIX), (pl.col(column) * factor).alias(column)
        )


@dataclass(frozen=True)
class CalibrationPlan:
    """Calibration records, the adjustments they require, and findings about unmatched records."""

    records: pl.DataFrame
    adjustments: Sequence[CalibrationAdjustment]
    step_outputs: StepOutputs


@dataclass(frozen=True)
class AdjustedResult[R]:
    """A result of the equations on adjusted readings."""

    result: R
    adjustments: Sequence[CalibrationAdjustment]
    """Each with the direction that was applied."""
    step_outputs: StepOutputs


def plan_calibration_adjustments[S: Settings](
    subperiods: Subperiods[S],
    records: pl.DataFrame,
    datasets: Mapping[str, Dataset],
    columns_with_readings: Collection[tuple[int, str, str]],
) -> CalibrationPlan:
    """Return the adjustments that the calibration `records` require.

    `columns_with_readings` holds each (period id, dataset, column) that has readings.
    """
    if records.is_empty():
        return CalibrationPlan(records, (), ())
    records = records.with_columns(records[name].map_elements(slugify, pl.String) for name in ("dataset", "column"))
    measured_datasets = (
        dataset for dataset in datasets.values() if dataset.name not in ("calibrations", "corrections")
    )
    numeric_columns = {
        f"{dataset.name}.{column}" for dataset in measured_datasets for column in dataset.list_columns("number")
    }
    errors = queries.fetch_frame("common/calibration_errors", calibrations=records, days=subperiods.days)
    columns_read = {(dataset, column) for _, dataset, column in columns_with_readings}
    adjustments, step_outputs = [], []
    for (dataset, column), days in errors.group_by("dataset", "column", maintain_order=True):
        name = f"{dataset}.{column}"
        # Electricity is adjusted after it is prorated by day, whichever column the meter feeds.
        is_meter = dataset == "electricity" and name in numeric_columns
        for subperiod, rows in subperiods.group_rows(days.unique("part", keep="first", maintain_order=True)):
            has_readings = (
                is_meter or subperiod.is_idle or (subperiod.period_id, dataset, column) in columns_with_readings
            )
            if rows and not (name in numeric_columns and has_readings):
                step_outputs.append(_report_unmatched_calibration(subperiod, rows[0], name, numeric_columns))
        if column != "generated_kwh" and (is_meter or (dataset, column) in columns_read):
            adjustments.append(CalibrationAdjustment(dataset, column, days))
    return CalibrationPlan(records, adjustments, tuple(step_outputs))


def _report_unmatched_calibration(
    subperiod: Subperiod[Settings], row: Mapping[str, Any], name: str, numeric_columns: set[str]
) -> SubperiodFinding:
    """Return the finding for `row`, a late or failed calibration that matches no reading."""
    file, line = row["source_file"], row["source_line"]
    fault = "is late" if row["is_late"] else "found too large an error"
    problem = "is not a measured column"
    if name in numeric_columns:
        problem = "has no readings in these days"
    message = (
        f"{file} line {line}: the calibration {fault}, but {quote_value(name)} {problem}, so nothing can be corrected. "
        f"Name the column that holds this instrument's readings.{format_suggestion(name, numeric_columns - {name})}"
    )
    return subperiod.make_finding(
        "review" if name in numeric_columns else "block",
        "calibration_unmatched",
        message,
        file,
        line,
        context={"column": name, "dataset": "calibrations"},
        # The readings that it should correct are unknown, so nothing bounds their error.
        replacement=subperiod.forfeit_all_days(),
    )


def calculate_with_adjustments[S: Settings, R: HasReduction](
    subperiods: Subperiods[S],
    tables: Tables,
    adjustments: Sequence[CalibrationAdjustment],
    calculate_reduction: Callable[[Subperiods[S], Tables, Sequence[CalibrationAdjustment]], R],
) -> AdjustedResult[R]:
    """Return the result of `calculate_reduction` on the adjusted rows.

    Each column is tried in both directions and takes the one that gives lower reductions. `calculate_reduction` adjusts
    the flare log itself.
    """
    adjusted_ids = {subperiod_id for adjustment in adjustments for subperiod_id in adjustment.days["part"].unique()}
    periods = {subperiod.period for subperiod in subperiods if subperiod.id in adjusted_ids}
    affected = subperiods.filter_by(lambda subperiod: subperiod.period in periods)
    if not affected:
        result = calculate_reduction(subperiods, tables, ())
        return AdjustedResult(result, (), result.step_outputs)

    def calculate_trial(*trial_adjustments: CalibrationAdjustment) -> Term:
        return calculate_reduction(affected, adjust_tables(tables, trial_adjustments), trial_adjustments).reduction

    unadjusted = calculate_trial()
    signed_adjustments, individual_reductions = [], []
    for adjustment in adjustments:
        signs, reductions = _choose_directions(adjustment, affected.ids, calculate_trial)
        signed_adjustments.append(adjustment.with_signs(signs))
        individual_reductions.append(reductions)
    adjusted_tables = adjust_tables(tables, signed_adjustments)
    result = calculate_reduction(subperiods, adjusted_tables, signed_adjustments)
    step_outputs = [_attach_factors(step_output, adjusted_tables) for step_output in result.step_outputs]
    for subperiod in affected:
        if subperiod.id not in adjusted_ids or subperiod.id not in result.reduction or subperiod.id not in unadjusted:
            continue
        for adjustment, reductions in zip(signed_adjustments, individual_reductions, strict=True):
            impact_tco2e = None
            if subperiod.id in reductions:
                impact_tco2e = unadjusted[subperiod.id] - reductions[subperiod.id]
            step_outputs += _describe_adjustment(subperiod, adjustment, impact_tco2e)
        loss = {"name": "late_calibration", "tco2e": unadjusted[subperiod.id] - result.reduction[subperiod.id]}
        step_outputs.append(subperiod.make_detail_table("what_if", [loss]))
    return AdjustedResult(result, signed_adjustments, tuple(step_outputs))


def adjust_tables(tables: Tables, adjustments: Sequence[CalibrationAdjustment]) -> Tables:
    """Return `tables` with `adjustments` applied. Those of the flare log, which is not among them, are skipped."""
    adjusted = dict(tables)
    for adjustment in adjustments:
        if adjustment.dataset in adjusted:
            adjusted[adjustment.dataset] = adjustment.adjust_rows(adjusted[adjustment.dataset])
    return adjusted


def _choose_directions(
    adjustment: CalibrationAdjustment, subperiod_ids: Sequence[int], calculate_trial: Callable[..., Term]
) -> tuple[dict[int, int], dict[int, float]]:
    """Return, by subperiod, the sign of `adjustment` that gives the lower ER, and that ER if it can be calculated."""
    down = calculate_trial(adjustment.with_signs(dict.fromkeys(subperiod_ids, -1)))
    up = calculate_trial(adjustment.with_signs(dict.fromkeys(subperiod_ids, 1)))
    signs, reductions = dict.fromkeys(subperiod_ids, -1), {}
    for subperiod_id in subperiod_ids:
        if subperiod_id not in down:
            continue
        reductions[subperiod_id] = down[subperiod_id]
        if subperiod_id in up and up[subperiod_id] < down[subperiod_id]:
            signs[subperiod_id], reductions[subperiod_id] = 1, up[subperiod_id]
    return signs, reductions


def _describe_adjustment(
    subperiod: Subperiod[Any], adjustment: CalibrationAdjustment, impact_tco2e: float | None
) -> Iterator[StepOutput]:
    days = adjustment.days.filter(part=subperiod.id)
    if days.is_empty():
        return
    dates = sorted(set(days["date"]))
    name = f"{adjustment.dataset}.{adjustment.column}"
    direction = "up" if days["sign"][0] > 0 else "down"
    error = round(max(days["error"]) * 100, 9)
    summary = {
        "dataset": adjustment.dataset,
        "column": adjustment.column,
        "direction": direction,
        "error_pct": error,
        "tco2e": impact_tco2e,
    }
    yield subperiod.make_detail_table(
        "calibrations", [summary | {"days": len(dates), "first": str(dates[0]), "last": str(dates[-1])}]
    )
    description = (
        f"was moved {direction} by up to {error:g}% on {format_count(len(dates), 'day')}, {dates[0]} to {dates[-1]}"
    )
    context = {"dataset": adjustment.dataset, "column": adjustment.column, "first_day": str(dates[0])}
    if days["is_late"].any():
        yield subperiod.cite_interpretation("late_calibration")
    failed = days.drop_nulls("failed_pct")
    if failed.is_empty():
        yield subperiod.make_finding(
            "note",
            "calibration_late",
            f"A calibration was late, so {name} {description}.",
            impact_tco2e=impact_tco2e,
            context=context,
        )
        return
    file, line = failed["source_file"][0], failed["source_line"][0]
    message = (
        f"{file} line {line}: the instrument was found {failed['failed_pct'][0]:g}% out, beyond its permissible error, "
        f"so {name} {description}. Check found_error_pct against the certificate, and have the instrument adjusted."
    )
    yield subperiod.cite_interpretation("failed_calibration")
    yield subperiod.make_finding("review", "calibration_failed", message, file, line, impact_tco2e, context=context)


def _attach_factors(step_output: StepOutput, tables: Tables) -> StepOutput:
    """Copy the adjustment factors from the adjusted rows to an intermediate table derived from them."""
    if not (isinstance(step_output, IntermediateTable) and step_output.dataset and step_output.dataset in tables):
        return step_output
    rows = tables[step_output.dataset]
    location_columns = ["source_file", "source_line"]
    factors = [
        name
        for name in rows.columns
        if name.endswith(FACTOR_SUFFIX)
        and name not in step_output.rows
        and name.removesuffix(FACTOR_SUFFIX) in step_output.rows
    ]
    if not factors:
        return step_output
    joined = step_output.rows.join(
        rows.select(*location_columns, *factors).unique(location_columns),
        on=location_columns,
        how="left",
        maintain_order="left",
    )
    return dataclasses.replace(step_output, rows=joined)
