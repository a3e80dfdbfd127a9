"""Table-level checks that run after all rows are parsed.

Each anomaly's detail is a whole message. The key `lines` of its context, if present, lists the rows that it concerns.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import cast

import polars as pl

from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.cleaning import total_rows
from kilnledger.pipelines.ingest.cleaning.parsed_rows import DRY_BASIS_COLUMN, ParsedRows, convert_wet_basis_pct
from kilnledger.pipelines.ingest.cleaning.table_body import TableBody
from kilnledger.pipelines.ingest.columns import column_inference, header_units, units
from kilnledger.pipelines.ingest.columns.column_binding import resolve_column_sources
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.ingest.parsers.file_reports import format_other_lines
from kilnledger.pipelines.ingest.readers import encoding_detection
from kilnledger.pipelines.text import normalize_name, quote_value
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Replacement

PERCENT_COLUMNS_ABOVE_ONE = (
    "moisture_dry_basis_pct",
    "moisture_wet_basis_pct",
    "ch4_pct",
    "yield_pct",
    "helium_purity_pct",
)


def detect_table_anomalies(parsed: ParsedRows, body: TableBody, layouts: Sequence[TableLayout]) -> Iterator[Anomaly]:
    """Yield the anomalies in a table's cells, mapping, units and workbook features, each with its replacement."""
    if not parsed.frames:
        return
    row_anomalies = [
        *body.shape_checker.anomalies,
        *_detect_incomplete_sums(parsed, body),
        *_detect_unlabelled_totals(parsed, body),
        *_detect_filled_masses(body),
        *_detect_workbook_cells(body, layouts[0]),
    ]
    for anomaly in row_anomalies:
        mask = parsed.select_lines(anomaly.context["lines"])
        yield dataclasses.replace(anomaly, replacement=parsed.substitute_rows(mask))
    yield from _detect_parser_anomalies(body, layouts[0])
    yield from _detect_garbled_text(parsed, body)
    yield from _detect_mapping_anomalies(parsed, body, layouts)
    yield from _detect_fractions(parsed, body, layouts[0])
    for binding in layouts[0].get_bindings("number"):
        yield from _detect_header_conflicts(parsed, binding, layouts[0])
        yield from _detect_interval_conflicts(parsed, binding, layouts[0])
    yield from _detect_unit_column_conflicts(parsed, body, layouts[0])
    yield from _detect_hidden_sheet(parsed, body)


def build_total_anomalies(parsed: ParsedRows, mismatches: Sequence[total_rows.TotalMismatch]) -> list[Anomaly]:
    """Return one anomaly for all `mismatches`. Where a total earns less than its rows, they are scaled to it."""
    if not mismatches:
        return []
    replacement: Replacement = ()
    for mismatch in mismatches:
        if mismatch.column is None or parsed.dataset.is_log:
            continue
        mask, values = parsed.select_lines(mismatch.summed_lines), parsed.get_values(mismatch.column)
        counted_sum = float(values.filter(mask).sum())
        if counted_sum:
            scaled_values = values * max(1 + mismatch.difference / counted_sum, 0)
            mask &= parsed.select_lower_earning(mismatch.column, scaled_values)
            replacement += parsed.replace_values(mask, mismatch.column, scaled_values)
    lines = [mismatch.line for mismatch in mismatches]
    message = (
        f"the total {mismatches[0].description}.{format_other_lines(lines)} A row may be lost or repeated: compare the "
        "file with its source. If the total is wrong, void its row with a correction."
    )
    return [Anomaly("total_disagrees", message, line=lines[0], replacement=replacement)]


def _build_row_anomalies(code: str, problem: str, remedy: str, lines: Sequence[int], **context: str) -> list[Anomaly]:
    """Return one anomaly for the rows on `lines`, or none if there are no lines."""
    if not lines:
        return []
    lines = sorted(set(lines))
    message = f"{problem}.{format_other_lines(lines)} {remedy}"
    return [Anomaly(code, message, line=lines[0], context={"lines": lines, **context})]


def _get_non_empty_series(parsed: ParsedRows, name: str) -> list[pl.Series]:
    return [frame[name] for frame in parsed.frames if name in frame.columns and frame[name].count()]


def _detect_incomplete_sums(parsed: ParsedRows, body: TableBody) -> list[Anomaly]:
    incomplete_lines = body.cell_parser.incomplete_sum_lines
    if not incomplete_lines or parsed.dataset.is_log:
        return []
    return _build_row_anomalies(
        "sum_incomplete",
        "some of the cells that add up are empty, and add nothing",
        "Export the missing values. Correct a cell to 0 only if nothing was used.",
        parsed.rows["source_line"].filter(parsed.select_lines(incomplete_lines)).to_list(),
    )


def _detect_unlabelled_totals(parsed: ParsedRows, body: TableBody) -> list[Anomaly]:
    """Detect totals that parse as weighings because a merged cell, a sheet name or `fill_down` dates them."""
    if not parsed.dataset.is_credited:
        return []
    rows = parsed.rows
    has_filled_date = parsed.select_lines(body.forward_filler.filled_lines.get("date", []))
    candidate_mask = has_filled_date
    if "ticket" in rows.columns and rows["ticket"].count():
        candidate_mask = rows["ticket"].is_null()
    if not candidate_mask.any():
        return []
    masses = rows[str(parsed.dataset.net_mass_column)]
    is_total = total_rows.find_summing_rows(masses, candidate_mask, [(~has_filled_date).cum_sum()])
    return _build_row_anomalies(
        "total_unlabelled",
        "the row has no ticket or no date of its own, and its mass is the sum of the rows above it",
        "It is counted as a weighing. If it is a total, void it with a correction.",
        rows["source_line"].filter(is_total).to_list(),
    )


def _detect_filled_masses(body: TableBody) -> list[Anomaly]:
    """Detect weighings that `fill_down` created from an empty mass."""
    dataset, filled_lines = body.cell_parser.dataset, body.forward_filler.filled_lines
    if not dataset.is_credited:
        return []
    return _build_row_anomalies(
        "mass_merged",
        "the mass is empty, and fill_down repeats the mass above it",
        "Each row should have its own mass. Remove the mass from fill_down.",
        [*filled_lines.get(str(dataset.net_mass_column), ()), *filled_lines.get("gross_t", ())],
        cause="fill_down",
    )


def _detect_workbook_cells(body: TableBody, layout: TableLayout) -> Iterator[Anomaly]:
    """Detect uncalculated formulas in the mapped columns, and merged masses."""
    names_by_index = {}
    for header in filter(None, map(layout.find_header, body.cell_parser.mapping.keep)):
        names_by_index[header.index] = quote_value(header.text)
    for name, binding in layout.bindings.items():
        names_by_index |= {header.index: name for header in binding.headers}
    uncalculated = _select_data_cells(body.table.uncalculated, names_by_index, body, layout)
    if uncalculated:
        yield from _build_row_anomalies(
            "formula_uncalculated",
            f"{uncalculated[0][1]} is a formula that was never calculated, and is stored as 0 or empty",
            "Open the workbook in a spreadsheet, let it calculate, and save it.",
            [line for line, _ in uncalculated],
        )
    dataset = body.cell_parser.dataset
    mass_names = {index: name for index, name in names_by_index.items() if name in (dataset.net_mass_column, "gross_t")}
    merged = _select_data_cells(body.table.merged, mass_names, body, layout)
    if merged and dataset.is_credited:
        yield from _build_row_anomalies(
            "mass_merged",
            f"{merged[0][1]} is merged with the cell above, so one mass counts in each row",
            "If it was weighed once, give it one row.",
            [line for line, _ in merged],
        )


def _select_data_cells(
    cells: Sequence[Sequence[int]], names_by_index: dict[int, str], body: TableBody, layout: TableLayout
) -> list[tuple[int, str]]:
    """Return the line and column name of those `cells` that are in a data row, and that no correction replaces."""
    corrected_cells = set()
    for correction in body.corrections:
        header = layout.find_header(correction.column)
        if header:
            corrected_cells.add((correction.line, header.index))
    ignored_lines = body.skipped_lines | body.voided_lines
    data_cells = []
    for line, index in cells:
        is_data_row = line > layout.line and line not in ignored_lines
        if is_data_row and index in names_by_index and (line, index) not in corrected_cells:
            data_cells.append((line, names_by_index[index]))
    return data_cells


def _detect_hidden_sheet(parsed: ParsedRows, body: TableBody) -> Iterator[Anomaly]:
    row_count = sum(map(len, parsed.frames))
    if not (body.table.hidden and row_count) or body.cell_parser.mapping.sheet is not None:
        return
    message = (
        f"is a hidden sheet, as drafts and old copies are, and its {row_count:,} rows are counted. "
        'Unhide it, or give it a mapping with its `sheet` and, if they are not records, ignore = "the reason".'
    )
    yield Anomaly("sheet_hidden", message, replacement=parsed.exclude_rows(parsed.select_all()))


def _detect_parser_anomalies(body: TableBody, layout: TableLayout) -> Iterator[Anomaly]:
    """Detect problems that cannot inflate ER: each cell is unambiguous, or its row is not counted as good."""
    cell_parser = body.cell_parser
    for name, column in cell_parser.number_parsers.items():
        if len(column.proven_marks) > 1:
            message = f"{name} mixes decimal points and commas. Check the values, and state `decimal` in a mapping."
            yield Anomaly("decimal_mixed", message, line=layout.line, context={"column": name})
    suspect_column = cell_parser.quality_flags.find_suspect_column()
    if suspect_column:
        header, value = map(quote_value, suspect_column)
        message = (
            f"{header} is read as a quality flag and never says good, so no reading counts. It holds values such as "
            f"{value}. If it is a quality flag, list its good values under `quality` in an [[exports]] mapping. Only "
            "if it is not, state quality = false."
        )
        yield Anomaly("quality_doubtful", message, line=layout.line)


def _detect_garbled_text(parsed: ParsedRows, body: TableBody) -> Iterator[Anomaly]:
    """Detect garbled names. A garbled cell never matches a filter, so with one, any row may be wrongly counted."""
    mapping = body.cell_parser.mapping
    message = f"has garbled names. {encoding_detection.ENCODING_REMEDY}"
    if (mapping.keep or mapping.drop) and (body.has_garbled_text or body.table.is_garbled):
        yield Anomaly("encoding_doubtful", message, replacement=parsed.forfeit_rows(parsed.select_all()))
    elif body.has_garbled_text:
        yield Anomaly("encoding_doubtful", message)


def _detect_mapping_anomalies(parsed: ParsedRows, body: TableBody, layouts: Sequence[TableLayout]) -> Iterator[Anomaly]:
    for line, cell in body.filters.suspect_exclusions:
        message = (
            f"a filter leaves out {quote_value(cell)}, which may be a lost or mistyped value to keep. If the row is a "
            "record, add a correction. If it is not, list that value under `drop`."
        )
        yield Anomaly("filter_doubtful", message, line=line, context={"cell": cell})
    # A log has rows of its other signals. Another dataset has one tag, and no rows without it.
    has_other_tags = any(map(len, parsed.frames))
    if not parsed.dataset.is_log:
        has_other_tags = not has_other_tags and body.filters.counts["other tags"] > 0
    for name in resolve_column_sources(body.cell_parser.mapping, parsed.dataset):
        is_bound = any(name in layout.bindings or (name == "date" and "month" in layout.bindings) for layout in layouts)
        is_tagged = any(layout.bindings[name].tag for layout in layouts if name in layout.bindings)
        if not is_bound or (is_tagged and has_other_tags and not _get_non_empty_series(parsed, name)):
            message = f"the file has nothing for {name}, which its mapping names. Correct the mapping."
            # A missing signal of a log is a data gap already. Nothing bounds missing records of another dataset.
            replacement: Replacement = ()
            if not parsed.dataset.is_log and parsed.dataset.columns[name].kind == "number":
                replacement = parsed.forfeit_rows(parsed.select_all())
            yield Anomaly(
                "mapping_unmatched", message, line=layouts[0].line, replacement=replacement, context={"column": name}
            )


def _build_unit_anomaly(
    parsed: ParsedRows, layout: TableLayout, name: str, cause: str, message: str, other_values: pl.Series | None
) -> Anomaly:
    """Return the anomaly that column `name` may hold `other_values`, or any values if that is None."""
    mask = parsed.select_all()
    if other_values is None or parsed.dataset.is_log:
        replacement = parsed.forfeit_rows(mask)
    else:
        replacement = parsed.replace_conservatively(mask, name, other_values)
    context = {"column": name, "cause": cause}
    return Anomaly("unit_doubtful", message, line=layout.line, replacement=replacement, context=context)


def _reinterpret_values(parsed: ParsedRows, name: str, read_unit: units.Unit, unit: units.Unit) -> pl.Series | None:
    """Return the values of `name` if they are in `unit` and not in `read_unit`, or None if no factor converts them."""
    if unit.dimension != read_unit.dimension or unit.dimension == "temperature":
        return None
    return parsed.get_values(name) * unit.scale / read_unit.scale


def _detect_fractions(parsed: ParsedRows, body: TableBody, layout: TableLayout) -> Iterator[Anomaly]:
    for name in PERCENT_COLUMNS_ABOVE_ONE:
        if name not in layout.bindings or layout.bindings[name].source.unit:
            continue
        max_value = max((cast(float, series.max()) for series in _get_non_empty_series(parsed, name)), default=0)
        if not 0 < max_value < 1:
            continue
        message = (
            f"every {name} is under 1, as when a cell that shows 35% holds 0.35. "
            'State unit = "fraction" or unit = "%" in an [[exports]] mapping.'
        )
        if body.table.file_format != "text":
            raise InputError(message, "unit_unknown", layout.line, has_subject=True)
        yield _build_unit_anomaly(parsed, layout, name, "fraction", message, parsed.rows[name] * 100)


def _detect_header_conflicts(parsed: ParsedRows, binding: ColumnBinding, layout: TableLayout) -> Iterator[Anomaly]:
    """Detect a header whose unit, factor or moisture basis contradicts the mapping."""
    name, text = binding.column.name, binding.tag or binding.headers[0].text
    configured_unit = units.find_unit(binding.source.unit or "")
    if (
        configured_unit
        and column_inference.is_measured(binding.column)
        and normalize_name(text) != normalize_name(name)
    ):
        header_unit = units.find_unit(header_units.find_unit_in_text(text, binding.column) or "")
        if header_unit and units.is_contradictory(configured_unit, header_unit):
            message = (
                f"{quote_value(text)} is in {header_unit.name}, a unit of {header_unit.dimension}, but its mapping "
                f"says {configured_unit.name}. Check which is right, and correct the mapping or the header."
            )
            other_values = _reinterpret_values(parsed, name, configured_unit, header_unit)
            yield _build_unit_anomaly(parsed, layout, name, "header", message, other_values)
    if binding.factor and binding.stated_factor and binding.factor < binding.stated_factor:
        message = (
            f"the file states a factor of {binding.stated_factor:g} for {name}, but its mapping's multiplier is "
            f"{binding.factor:g}. Check which is right, and correct the mapping."
        )
        other_values = None
        if name != "reading_kwh":
            other_values = parsed.get_values(name) * binding.stated_factor / binding.factor
        yield _build_unit_anomaly(parsed, layout, name, "multiplier", message, other_values)
    if "basis" in name and header_units.detect_moisture_basis(text) not in (None, name):
        message = f"{quote_value(text)} is mapped to {name}, which is the other basis. Correct the mapping."
        pct = parsed.rows[name]
        if name == DRY_BASIS_COLUMN:
            other_values = convert_wet_basis_pct(pct)
        else:
            other_values = 100 * pct / (100 + pct)
        yield _build_unit_anomaly(parsed, layout, name, "basis", message, other_values)


def _detect_interval_conflicts(parsed: ParsedRows, binding: ColumnBinding, layout: TableLayout) -> Iterator[Anomaly]:
    """Detect an `interval_minutes` that is shorter than the rows' spacing, or that has no unit of power."""
    name, text = binding.column.name, binding.tag or binding.headers[0].text
    interval_minutes = binding.source.interval_minutes
    if not interval_minutes:
        return
    # The summed columns may be the intervals of one day.
    covered_minutes = interval_minutes * (len(binding.summed_headers) or 1)
    spacing_minutes = _measure_row_spacing_minutes(parsed)
    # A mean power with timestamps is converted over its own interval. Beyond an hour, it may be a spot reading.
    is_rescaled = bool(binding.unit and binding.unit.interval_minutes and _get_non_empty_series(parsed, "timestamp"))
    if is_rescaled and not binding.summed_headers and spacing_minutes <= 60:
        return
    if spacing_minutes > 1.5 * covered_minutes:
        message = (
            f"the rows are about {spacing_minutes:.0f} minutes apart, but interval_minutes is {interval_minutes:g}. "
            "Correct the mapping."
        )
        other_values = parsed.get_values(name) * spacing_minutes / covered_minutes
        yield _build_unit_anomaly(parsed, layout, name, "interval", message, other_values)
    if not binding.unit and normalize_name(text) != normalize_name(name) and interval_minutes != 60:
        message = f'{quote_value(text)} gives no unit, and is read as kWh. State unit = "kW" or unit = "kWh".'
        other_values = parsed.get_values(name) * interval_minutes / 60
        yield _build_unit_anomaly(parsed, layout, name, "power", message, other_values)


def _measure_row_spacing_minutes(parsed: ParsedRows) -> float:
    """Return the median time between rows, or 0 if there are too few."""
    timestamps = _get_non_empty_series(parsed, "timestamp")
    times = timestamps or _get_non_empty_series(parsed, "date")
    if not times:
        return 0
    steps = pl.concat(times).drop_nulls().unique().sort().diff().dt.total_seconds() / 60
    median_step = steps.quantile(0.5, "linear") or 0
    if timestamps:
        return median_step
    # Rows with only a date divide that day between them.
    return median_step * len(steps) / sum(map(len, times))


def _detect_unit_column_conflicts(parsed: ParsedRows, body: TableBody, layout: TableLayout) -> Iterator[Anomaly]:
    """Detect a unit column that contradicts the header or the mapping."""
    units_by_column = dict(body.cell_parser.tag_units)
    if "quantity" in layout.bindings and not body.cell_parser.fuel_units_in_cells:
        units_by_column["quantity"] = set(filter(None, parsed.rows.get_column("unit", default=pl.Series()).unique()))
    for name, cells in units_by_column.items():
        binding = layout.bindings.get(name)
        column_unit = binding and (binding.unit or units.find_unit(binding.column.unit or ""))
        row_units = [unit for unit in map(units.find_unit, sorted(cells)) if unit and unit.dimension != "power"]
        conflicting_units = [unit for unit in row_units if column_unit and units.is_contradictory(column_unit, unit)]
        if column_unit and conflicting_units:
            message = (
                f"{name} is in {column_unit.name} by its header or its mapping, but its rows say "
                f"{conflicting_units[0].name}. Check which is right, and correct the mapping."
            )
            yield _build_unit_anomaly(parsed, layout, name, "unit_column", message, None)
