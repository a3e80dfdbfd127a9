"""Applies the changes of a replacement to a project's rows and settings. The scenario engine is the only caller."""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from kilnledger.pipelines.config.file_inventory import RESOLUTIONS_FILE_NAME
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.project_loader import Project, set_config_key
from kilnledger.pipelines.emissions.calibration import NET_MASS_COLUMNS
from kilnledger.pipelines.emissions.interface import IngestResult, Methodology
from kilnledger.pipelines.emissions.subperiods import Subperiods
from kilnledger.pipelines.ingest.stage import ingest_exports
from kilnledger.validation.replacements import (
    AddRows,
    Change,
    ExcludeRows,
    OverrideSetting,
    Reingest,
    ReplaceValues,
)

ADDED_ROW_LOCATION = {"source_file": RESOLUTIONS_FILE_NAME, "source_line": 0}
"""An added row is in no export. It enters a stored result only through an `exclude` resolution."""
_PREFERRED_MOISTURE_COLUMNS = {
    "moisture_dry_basis_pct": ("wet_mass_g", "dry_mass_g"),
    "moisture_wet_basis_pct": ("wet_mass_g", "dry_mass_g", "moisture_dry_basis_pct"),
}
"""The columns that samples.sql reads before each column. They are cleared, or they would hide its new value."""


def apply_setting_changes(subperiods: Subperiods[Any], project: Project, changes: Sequence[Change]) -> Subperiods[Any]:
    """Return `subperiods` with the `OverrideSetting` changes of their years."""
    overrides_by_year: dict[int, list[OverrideSetting]] = defaultdict(list)
    for change in changes:
        if isinstance(change, OverrideSetting):
            overrides_by_year[change.year].append(change)
    members = []
    for subperiod in subperiods:
        if subperiod.year in overrides_by_year:
            settings = _override_settings(project, subperiod.year, overrides_by_year[subperiod.year])
            members.append(dataclasses.replace(subperiod, settings=settings))
        else:
            members.append(subperiod)
    return Subperiods(tuple(members), subperiods.days)


def _override_settings(project: Project, year: int, overrides: Iterable[OverrideSetting]) -> Settings:
    data = copy.deepcopy(project.get_raw_settings(year))
    for override in overrides:
        set_config_key(data, override.key, override.value)
    return type(project.base_settings).model_validate(data)


def reingest_exports(inputs: IngestResult, methodology: Methodology, changes: Sequence[Reingest]) -> IngestResult:
    """Return `inputs` with the rows that the exports give without the corrections and mapping keys in `changes`.

    The findings stay those of `inputs`, so a row that becomes unreadable is left out and blocks nothing.
    """
    project = inputs.project
    mappings = list(project.base_settings.exports)
    for change in changes:
        for index, key in change.removed_mapping_keys:
            default = type(mappings[index]).model_fields[key].get_default()
            mappings[index] = mappings[index].model_copy(update={key: default})
        for index, key, value in change.replaced_mapping_keys:
            mappings[index] = mappings[index].model_copy(update={key: value})
    project = dataclasses.replace(project, base_settings=project.base_settings.model_copy(update={"exports": mappings}))
    rows = ingest_exports(
        project,
        inputs.files,
        methodology.datasets,
        methodology.list_flares_by_year(project),
        inputs.cache,
        skipped_corrections={location for change in changes for location in change.skipped_corrections},
    )
    rows = dataclasses.replace(inputs.rows, tables=rows.tables, logs=rows.logs)
    # The fresh rows lack the earlier changes, such as the removal of void rows.
    return apply_row_changes(dataclasses.replace(inputs, rows=rows, applied_changes=()), inputs.applied_changes)


def apply_row_changes(inputs: IngestResult, changes: Sequence[Change]) -> IngestResult:
    """Return `inputs` with the rows of its tables excluded, replaced and added, and with all `changes` recorded."""
    tables = dict(inputs.rows.tables)
    added_rows: dict[str, list[Mapping[str, object]]] = defaultdict(list)
    for change in changes:
        if isinstance(change, AddRows):
            added_rows[change.dataset] += [{**ADDED_ROW_LOCATION, **row} for row in change.rows]
        elif isinstance(change, ExcludeRows) and change.dataset in tables:
            tables[change.dataset] = tables[change.dataset].filter(~match_rows(change))
        elif isinstance(change, ReplaceValues) and change.dataset in tables:
            tables[change.dataset] = _replace_values(tables[change.dataset], change)
    for dataset, rows in added_rows.items():
        tables[dataset] = pl.concat([tables[dataset], pl.DataFrame(rows, schema=tables[dataset].schema)])
    return dataclasses.replace(
        inputs,
        rows=dataclasses.replace(inputs.rows, tables=tables),
        applied_changes=(*inputs.applied_changes, *changes),
    )


def match_rows(change: ExcludeRows | ReplaceValues) -> pl.Expr:
    """Return an expression for whether `change` names a row."""
    return (pl.col("source_file") == change.file) & pl.col("source_line").is_in(change.lines)


def build_value_expression(change: ReplaceValues, dtype: pl.DataType) -> pl.Expr:
    """Return an expression for the column of `change`, with its new values."""
    values = pl.Series(change.values, dtype=dtype, strict=False)
    new_value = pl.col("source_line").replace_strict(change.lines, values, default=None, return_dtype=dtype)
    return pl.when(match_rows(change)).then(new_value).otherwise(change.column).alias(change.column)


def _replace_values(rows: pl.DataFrame, change: ReplaceValues) -> pl.DataFrame:
    """Apply `change`, and keep the columns that state the same quantity consistent with it."""
    is_changed = match_rows(change)
    changed = rows.with_columns(build_value_expression(change, rows.schema[change.column]))
    net_column = {**NET_MASS_COLUMNS, "trucks": "load_t"}.get(change.dataset)
    if net_column and change.column in ("gross_t", "tare_t"):
        # The net mass may already have a deduction, so it moves by the difference.
        net_mass = pl.col("gross_t") - pl.col("tare_t")
        difference = (changed.select(net_mass).to_series() - rows.select(net_mass).to_series()).fill_null(0)
        changed = changed.with_columns((pl.col(net_column) + difference).clip(0))
    if change.dataset == "moisture":
        for column in _PREFERRED_MOISTURE_COLUMNS.get(change.column, ()):
            changed = changed.with_columns(pl.when(~is_changed).then(column))
    return changed
