"""Follows the tares in a file of credited weighings, where the tare or the vehicle is an unmapped column."""

import polars as pl

from kilnledger.pipelines.ingest.unmapped.quantity_checks import MappedColumn, list_measured_columns
from kilnledger.pipelines.ingest.unmapped.section_views import SectionView, UnmappedColumn
from kilnledger.pipelines.text import format_truncated_list, quote_value
from kilnledger.validation.anomalies.time_series.tares import find_light_tares
from kilnledger.validation.anomaly_model import Anomaly

MIN_WEIGHINGS_PER_VEHICLE = 5
"""With fewer on average, the vehicles have no reference tares."""


def detect_light_tares(section_view: SectionView) -> list[Anomaly]:
    """Return the anomaly, if any, of the rows whose tare is below that of earlier weighings, or is missing."""
    dataset = section_view.dataset
    if not (dataset.is_credited and section_view.columns) or section_view.rows.height < MIN_WEIGHINGS_PER_VEHICLE:
        return []
    for mapped_column in list_measured_columns(section_view):
        if mapped_column.name == dataset.net_mass_column:
            return _compare_tares(mapped_column)
    return []


def _find_vehicle_column(section_view: SectionView) -> UnmappedColumn | None:
    """Return the unmapped column that identifies the vehicles most finely, such as a plate beside a type."""
    candidates = []
    for column in section_view.columns:
        if not column.has_concept("truck") or column.has_concept("tare", "mass", "gross", "capacity"):
            continue
        if len(column.distinct_values) * MIN_WEIGHINGS_PER_VEHICLE <= section_view.rows.height:
            candidates.append(column)
    return max(candidates, key=lambda column: len(column.distinct_values), default=None)


def _compare_tares(mapped_column: MappedColumn) -> list[Anomaly]:
    section_view = mapped_column.section_view
    all_rows = section_view.rows.select(
        "_day",
        tare_t=section_view.parsed.get_values("tare_t"),
        mass_t=mapped_column.values,
        truck_id=pl.lit(None, pl.String),
    ).with_row_index()
    is_tare_mapped, sources = all_rows["tare_t"].count() > 0, []
    if not is_tare_mapped:
        sources = mapped_column.find_unmapped_columns(("tare",), "truck")[:1]
        if not sources:
            return []
        tares_t = pl.lit(sources[0].convert_to_column_unit(mapped_column.name), pl.Float64)
        all_rows = all_rows.with_columns(tare_t=tares_t.fill_null(0))
    vehicle_column = _find_vehicle_column(section_view)
    if vehicle_column:
        all_rows = all_rows.with_columns(truck_id=vehicle_column.cells.replace("", None))
        sources.append(vehicle_column)
    rows = all_rows.drop_nulls(["_day", "tare_t", "mass_t"]).sort("_day", maintain_order=True)
    if not (sources and rows["tare_t"].sum()):
        return []
    rows = rows.with_columns(missing_t=_estimate_missing_tares(rows))
    # A period never depends on a later day's records, so the vehicle must have had its reference tare before.
    is_light = (pl.col("missing_t") > 0) & (pl.col("missing_t") == 0).cum_max().over("truck_id")
    if is_tare_mapped:
        # The time series detector reports the mapped tares that are light for the whole fleet.
        is_light &= _estimate_missing_tares(rows.with_columns(truck_id=pl.lit(None, pl.String))) == 0
    missing_t = all_rows.join(rows.filter(is_light), on="index", how="left", maintain_order="left")["missing_t"]
    return mapped_column.build_value_anomalies(
        "tare_low",
        f"by {format_truncated_list(quote_value(column.name) for column in sources)}, the tare is below that of "
        "earlier weighings, and the load is heavier",
        sources,
        missing_t.is_not_null(),
        (mapped_column.values - missing_t).clip(0),
    )


def _estimate_missing_tares(rows: pl.DataFrame) -> pl.Series:
    marked = find_light_tares(rows, rows.clear())
    return pl.Series(marked.references - marked.values)
