"""Sampling of a pack's rows for a verifier to check against source documents. A seed gives the same rows anywhere."""

import bisect
import datetime as dt
import hashlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

import polars as pl

from kilnledger.pipelines.audit import integrity, recomputation
from kilnledger.pipelines.audit.pack_archive import Pack, PackError
from kilnledger.pipelines.config.calendars import ONE_DAY, Calendar, DateRange
from kilnledger.pipelines.config.timezones import load_timezone
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.parquet_objects import get_frame
from kilnledger.pipelines.storage.period_results import PeriodResult, get_figure_value
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

TOP_IMPACT_ROW_COUNT = 10
_LOCATION_COLUMNS = ["source_file", "source_line"]


class SampledRow(TypedDict):
    """One row of the output of `sample`."""

    dataset: str
    file: str
    line: int
    ticket: object
    date: object
    column: str
    value: object
    unit: object
    other_values: str
    tco2e: float | None
    why: str
    stated_values: str
    """The constants that the file's mapping gives this row."""


@dataclass(frozen=True)
class ImpactRule:
    """How the rows of an intermediate table convert to tCO2e: each row takes its share of a figure."""

    dataset: str
    column: str
    figure: str | None = None
    """None if the column is already in tonnes of CO2."""
    total_figure: str = ""
    """The figure that the column sums to."""
    units_in_total: int = 1


_IMPACT_RULES = {
    "weighings": ImpactRule("raw_material", "dry_mass_t", "baseline_tco2e", "raw_material_dry_t"),
    "biomass": ImpactRule("biomass", "mass_t", "baseline_tco2e", "biomass_t"),
    "burns": ImpactRule("fuel", "co2_t"),
    "electricity_days": ImpactRule("electricity", "consumed_kwh", "grid_tco2e", "electricity_mwh", 1000),
}
_FIGURES_BY_DATASET = {
    "raw_material": ("baseline_tco2e",),
    "biomass": ("baseline_tco2e",),
    "trucks": ("pe_transport_tco2e",),
    "electricity": ("grid_tco2e",),
    "fuel": ("plant_fuel_tco2e", "support_fuel_tco2e"),
    "flare": ("pe_fugitive_tco2e", "pe_flaring_tco2e"),
}


def draw_sample(path: Path, temporary_directory: Path, seed: int, size: int) -> list[SampledRow]:
    """Return `size` rows drawn with `seed` and weighted by tonnes, followed by the rows with the largest impact."""
    pack, store = Pack.unpack(path, temporary_directory), ObjectStore(temporary_directory / "out")
    fault = next(integrity.check_member_hashes(pack), None)
    if fault:
        raise PackError(f"{fault} Run `kilnledger verify` on the pack.")
    inputs = recomputation.ingest_pack_files(store, pack.inputs, pack.terms.excluded)
    calendar, date_range = inputs.project.calendar, pack.result.date_range
    subperiods = recomputation.calculate_range_subperiods(inputs, date_range)
    rows = _load_dataset_rows(store, subperiods, calendar, date_range)
    impacts = {
        (dataset, file, line): tco2e for dataset, file, line, tco2e in _compute_row_impacts(store, subperiods).rows()
    }
    reasons_by_row = {}
    row_counts = {dataset: frame.height for dataset, frame in rows.items()}
    for dataset, count in allocate_sample(row_counts, _sum_dataset_tonnes(subperiods), size).items():
        for row_index in _draw_row_indexes(dataset, rows[dataset], impacts, count, seed):
            reasons_by_row[dataset, row_index] = "drawn"
    for dataset, file, line in list(impacts)[:TOP_IMPACT_ROW_COUNT]:
        if dataset in rows:
            for row_index in rows[dataset].with_row_index().filter(source_file=file, source_line=line)["index"][:1]:
                reasons_by_row.setdefault((dataset, row_index), "most tonnes")
    constants: dict[tuple[str | None, str], Mapping[str, Any]] = {}
    for subperiod in subperiods:
        constants |= {(file["dataset"], file["file"]): file.get("constants", {}) for file in subperiod["files"]}
    sample = []
    for (dataset, row_index), selection_reason in reasons_by_row.items():
        row = rows[dataset].row(row_index, named=True)
        sampled_row = _format_sampled_row(dataset, row, calendar, constants.get((dataset, row["source_file"]), {}))
        sampled_row["why"] = selection_reason
        impact_tco2e = impacts.get((dataset, row["source_file"], row["source_line"]))
        if impact_tco2e is not None:
            sampled_row["tco2e"] = round(impact_tco2e, 3)
        sample.append(sampled_row)
    return sample


def allocate_sample(row_counts: Mapping[str, int], tonnes: Mapping[str, float], size: int) -> dict[str, int]:
    """Divide `size` rows among the datasets by their `tonnes`, with the Sainte-Laguë method.

    Each dataset first gets one row, as far as `size` allows. None gets more than it has.
    """
    counts = dict.fromkeys(sorted(row_counts), 0)

    def get_priority(dataset: str) -> tuple[bool, float, int]:
        count = counts[dataset]
        return count == 0, round(tonnes.get(dataset, 0), 3) / (2 * count + 1), -count

    for _ in range(min(size, sum(row_counts.values()))):
        candidates = [dataset for dataset, count in counts.items() if count < row_counts[dataset]]
        counts[max(candidates, key=get_priority)] += 1
    return counts


def _sum_dataset_tonnes(subperiods: list[PeriodResult]) -> dict[str, float]:
    """Return the tonnes of the terms that rest on each dataset."""
    tonnes: dict[str, float] = defaultdict(float)
    for subperiod in subperiods:
        for dataset, figure_names in _FIGURES_BY_DATASET.items():
            tonnes[dataset] += sum(abs(get_figure_value(subperiod, name)) for name in figure_names)
        # The baseline emissions of the water that the moisture samples deduct.
        moisture_ratio = get_figure_value(subperiod, "moisture_mean")
        tonnes["moisture"] += get_figure_value(subperiod, "baseline_tco2e") * moisture_ratio / (1 + moisture_ratio)
    return tonnes


def _draw_row_indexes(
    dataset: str, rows: pl.DataFrame, impacts: Mapping[tuple[str, str, int], float], count: int, seed: int
) -> list[int]:
    """Draw `count` rows without replacement: in proportion to their tonnes if they have any, or else uniformly."""
    stream = f"{seed} {dataset}"
    if not any(rule.dataset == dataset for rule in _IMPACT_RULES.values()):
        return sorted(itertools.islice(_iter_permutation(rows.height, stream), count))
    # Whole kilograms, so that no platform's floating point can change the draw. Every row has some chance.
    weights_kg = [
        max(round(1000 * abs(impacts.get((dataset, file, line)) or 0)), 1)
        for file, line in rows.select(_LOCATION_COLUMNS).rows()
    ]
    row_indexes = []
    for step in range(count):
        cumulative_kg = list(itertools.accumulate(weights_kg))
        row_index = bisect.bisect_right(cumulative_kg, _draw_integer(stream, step, cumulative_kg[-1]))
        row_indexes.append(row_index)
        weights_kg[row_index] = 0
    return sorted(row_indexes)


def _draw_integer(stream: str, step: int, limit: int) -> int:
    """Return an integer below `limit`, from SHA-256 so that no library version can change it."""
    return int.from_bytes(hashlib.sha256(f"{stream} {step}".encode()).digest()) % limit


def _load_dataset_rows(
    store: ObjectStore, subperiods: list[PeriodResult], calendar: Calendar, date_range: DateRange
) -> dict[str, pl.DataFrame]:
    """Return the rows within `date_range`, by dataset."""
    by_dataset = {}
    for dataset in EXPORT_DATASETS:
        object_names = dict.fromkeys(
            subperiod["datasets"][dataset] for subperiod in subperiods if dataset in subperiod["datasets"]
        )
        if not object_names:
            continue
        rows = pl.concat(get_frame(store, recomputation.PLACEHOLDER_PROJECT_ID, name) for name in object_names)
        if EXPORT_DATASETS[dataset].is_log:
            start_us, end_us = (
                calendar.get_midnight_us(date_range.start),
                calendar.get_midnight_us(date_range.end + ONE_DAY),
            )
            by_dataset[dataset] = rows.filter(pl.col("timestamp").to_physical().is_between(start_us, end_us, "left"))
        else:
            by_dataset[dataset] = rows.sort(_LOCATION_COLUMNS, maintain_order=True)
    return {dataset: rows for dataset, rows in by_dataset.items() if rows.height}


def _iter_permutation(count: int, stream: str) -> Iterator[int]:
    """Yield a lazy Fisher–Yates shuffle."""
    swapped: dict[int, int] = {}
    for step in range(count):
        swap_index = step + _draw_integer(stream, step, count - step)
        yield swapped.get(swap_index, swap_index)
        swapped[swap_index] = swapped.get(step, step)


def _compute_row_impacts(store: ObjectStore, subperiods: list[PeriodResult]) -> pl.DataFrame:
    frames = []
    for subperiod, (table, rule) in itertools.product(subperiods, _IMPACT_RULES.items()):
        figures = {name: figure["value"] for name, figure in subperiod["figures"].items()}
        if table not in subperiod["workings"]:
            continue
        if rule.figure is None:
            rate = 1.0
        elif rule.figure in figures and figures.get(rule.total_figure):
            rate = figures[rule.figure] / figures[rule.total_figure] / rule.units_in_total
        else:
            continue
        rows = get_frame(store, recomputation.PLACEHOLDER_PROJECT_ID, subperiod["workings"][table])
        frames.append(
            rows.select(
                pl.lit(rule.dataset).alias("dataset"), *_LOCATION_COLUMNS, amount=rule.column, tco2e_each=pl.lit(rate)
            )
        )
    return queries.fetch_frame("common/row_tonnes", amounts=pl.concat(frames)) if frames else pl.DataFrame()


def _format_sampled_row(
    dataset: str, row: Mapping[str, Any], calendar: Calendar, constants: Mapping[str, str]
) -> SampledRow:
    """Return `row` without its tonnes. The mapping's `constants` are on no ticket, so they are listed apart."""
    columns = EXPORT_DATASETS[dataset].columns
    cells = {key: _format_value(row[key], calendar) for key in columns if row.get(key) is not None}
    stated_cells = {key: cells.pop(key) for key in constants if key in cells}
    ticket = cells.pop("ticket", None)
    date = cells.pop(next((key for key in cells if columns[key].kind in ("date", "instant")), ""), None)
    value_column, unit = next((key for key in cells if columns[key].kind == "number"), next(iter(cells), "")), None
    if "becomes" in cells:
        # A correction's only numeric column is its line number. The verifier must check the new value instead.
        value_column = "becomes"
    value = cells.pop(value_column, None)
    if value_column:
        unit = cells.pop("unit", columns[value_column].unit)
    return SampledRow(
        dataset=dataset,
        file=row["source_file"],
        line=row["source_line"],
        ticket=ticket,
        date=date,
        column=value_column,
        value=value,
        unit=unit,
        other_values="; ".join(f"{key} {cell}" for key, cell in cells.items()),
        tco2e=None,
        why="",
        stated_values="; ".join(f"{key} {cell}" for key, cell in stated_cells.items()),
    )


def _format_value(value: Any, calendar: Calendar) -> Any:
    if isinstance(value, dt.datetime):
        return f"{value.astimezone(load_timezone(calendar.timezone)):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, float):
        return round(value, 9)
    return value
