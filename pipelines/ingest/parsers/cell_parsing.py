"""Parsing of one block's cells into numbers, text and packed timestamps, with an error for each invalid cell."""

import re
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import header_units, units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import UNIT_COLUMN_KEYS
from kilnledger.pipelines.ingest.columns.table_layout import ColumnBinding, TableLayout
from kilnledger.pipelines.ingest.parsers import cell_units, column_sources, number_parser
from kilnledger.pipelines.ingest.parsers.date_parser import DateIndex
from kilnledger.pipelines.ingest.parsers.file_reports import (
    SPREADSHEET_ERROR_PATTERN,
    SPREADSHEET_ERROR_REASON,
    build_row_errors,
)
from kilnledger.pipelines.ingest.parsers.local_time import DAY_US
from kilnledger.pipelines.ingest.parsers.quality_flags import QualityFlagReader
from kilnledger.pipelines.ingest.parsers.timestamp_parser import TIME_OF_DAY_BITS
from kilnledger.pipelines.text import normalize_instrument_id, normalize_name
from kilnledger.validation.frames import repeat_value, set_columns
from kilnledger.validation.schemas.dataset_spec import Dataset

VERBATIM_COLUMNS = ("was", "becomes")
_NORMALIZED_COLUMNS = ("cargo", "fuel", "purpose", "material", "unit", "flare_id", "dataset")
_WRAPPED_VALUE_PATTERN = re.compile(r'^(?:="(.*)"|(-?\d+\.\d+)e0)$')
_IDENTIFIER_COLUMNS = ("batch_id", "flare_id", "meter_id", "scale_id", "instrument_id", "run", "kiln", "location")
_WHOLE_NUMBER_PATTERN = re.compile(r"(\d+)[.,]00?")
_NULL_TOKEN_PATTERN = "|".join(word.replace(".", "[.]") for word in number_parser.NULL_TOKENS)
_NEEDS_CLEANING_PATTERN = rf"(?i)^[\s=#]|^err:|\s$|e0$|[.,]00?$|^(?:{_NULL_TOKEN_PATTERN})$"


@dataclass
class CellParser:
    """Parses one table's cells, accumulating evidence of date order and decimal marks across blocks."""

    dataset: Dataset
    mapping: ExportMapping
    sheet: str | None
    flare_ids: dict[str, str]
    """The canonical spelling of each normalized flare id."""
    number_parsers: dict[str, number_parser.NumberColumnParser] = field(default_factory=dict)
    row_errors: list[pl.DataFrame] = field(default_factory=list)
    incomplete_sum_lines: list[int] = field(default_factory=list)
    """Lines on which some, but not all, summed cells are empty."""
    tag_units: dict[str, set[str]] = field(default_factory=dict)
    """For each column of a long-format table, the unit cells found with its tag."""
    original_spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column, the first cell that was parsed as each material or fuel."""
    substituted_lines: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    """The lines on which `values` gave a number, by column and key of `values`."""
    max_percentages: dict[tuple[str, bool], float] = field(default_factory=dict)
    """The highest value of each column in %, by column and by whether the cell has a percent sign."""
    fuel_units_in_cells: bool = False
    """Whether fuel units come from the quantity cells, because neither header nor mapping gives one."""

    def __post_init__(self) -> None:
        self.date_index = DateIndex(self.mapping.calendar == "buddhist")
        self.quality_flags = QualityFlagReader(self.dataset.name, self.mapping.quality)

    @property
    def timestamps_mark_interval_end(self) -> bool:
        """Whether timestamps are interval ends. A time range gives its start, regardless of the mapping."""
        return self.mapping.stamps == "end" and not self.date_index.time_range_parser.has_ranges

    def parse_times(self, block: pl.DataFrame, layout: TableLayout) -> pl.DataFrame:
        """Return `source_line` and, for each date column `x`, `x.at` and `x.offset_min` if any cell has an offset."""
        columns = [block["line"].alias("source_line")]
        for name, binding in layout.bindings.items():
            if binding.column.kind in ("date", "instant"):
                packed = column_sources.extract_timestamps(block, binding, self.sheet, self.mapping, self.date_index)
                columns.append(packed.packed.alias(f"{name}.at"))
                if packed.offset_min is not None:
                    columns.append(packed.offset_min.alias(f"{name}.offset_min"))
        times = pl.DataFrame(columns)
        if self.dataset.name == "downtime":
            return self._extend_single_day_downtime(block, times, layout)
        return times

    def parse_values(self, block: pl.DataFrame, times: pl.DataFrame, layout: TableLayout) -> pl.DataFrame:
        """Return `times` with the other bound columns.

        An ambiguous number `x` adds `x.mark`, and a sum is returned as `x.0`, `x.1` and so on.
        The operands of `x` are `x.subtract` and `x.multiplier`.
        """
        columns: list[pl.Series] = []
        lines = block["line"]
        for name, binding in layout.bindings.items():
            for key in binding.operands:
                columns += self._parse_operand(key, binding, block, layout)
            if binding.summed_headers:
                columns += self._parse_addends(name, binding, block, layout)
                continue
            if binding.column.kind in ("date", "instant") and not times[f"{name}.at"].has_nulls():
                continue
            cells = column_sources.extract_cells(block, binding, self.sheet)
            if binding.tag and layout.tag_header:
                cells = cells.set(~match_tags(block[f"c{layout.tag_header.index}"], [binding.tag]), None)
                for header in (header for header in layout.headers if header.key in UNIT_COLUMN_KEYS):
                    unit_cells = block[f"c{header.index}"].filter(cells.is_not_null()).drop_nulls().unique()
                    self.tag_units.setdefault(name, set()).update(unit_cells)
            if binding.column.kind == "number":
                columns += self._parse_numbers(name, binding, cells, block, layout)
            elif binding.column.kind == "text":
                columns.append(self._parse_text(name, binding, cells, lines).alias(name))
            elif binding.period_bound == "first":
                period_column = next(bound for bound in ("period", "month", name) if bound in layout.bindings)
                self._record_unparsed_cells(
                    times[f"{name}.at"], cells, lines, period_column, "not a month with its year, nor two dates"
                )
            elif not binding.period_bound:
                if binding.time_header and not binding.joined_headers:
                    cells = cells + " " + block[f"c{binding.time_header.index}"].fill_null("(no time)")
                reason = "not a date that exists"
                if binding.source.format:
                    reason = f"not a date in the format {binding.source.format}"
                self._record_unparsed_cells(times[f"{name}.at"], cells, lines, name, reason)
        if layout.tag_header:
            columns.append(block[f"c{layout.tag_header.index}"].str.strip_chars().cast(pl.Categorical).alias("_tag"))
        values = set_columns(times, columns)
        if self.dataset.name == "fuel":
            return self._attach_fuel_units(values, block, layout)
        return values

    def get_number_parser(self, binding: ColumnBinding) -> number_parser.NumberColumnParser:
        """Return the number parser for the column of `binding`, creating it on first use."""
        name = binding.column.name
        new_parser = number_parser.NumberColumnParser(name, binding.source.decimal or self.mapping.decimal)
        return self.number_parsers.setdefault(name, new_parser)

    def require_consistent_percentages(self) -> None:
        """Raise `InputError` if a column has cells such as 35%, and all of its plain numbers are under 1."""
        for (name, is_signed), max_value in self.max_percentages.items():
            has_percent_cells = self.max_percentages.get((name, True), 0) >= 1
            has_unit = name in self.mapping.columns and self.mapping.columns[name].unit
            if not is_signed and 0 < max_value < 1 and has_percent_cells and not has_unit and "error" not in name:
                raise InputError(
                    f"{name} has cells in %, and plain numbers that are all under 1. State their unit as "
                    'unit = "fraction" or unit = "%" in an [[exports]] mapping.',
                    "unit_unknown",
                    has_subject=True,
                )

    def _attach_fuel_units(self, values: pl.DataFrame, block: pl.DataFrame, layout: TableLayout) -> pl.DataFrame:
        """Take the row's unit from a quantity such as 45 kg, unless the file or mapping gives another."""
        quantity, unit = layout.bindings["quantity"], layout.bindings["unit"]
        cells = column_sources.extract_cells(block, quantity, self.sheet)
        suffix_units = cell_units.split_unit_suffix(cells, quantity)[1]
        if suffix_units is None or quantity.header is None:
            return values
        header = quantity.header
        header_unit = header.units_row_text or header_units.find_unit_in_text(header.clean_text, quantity.column)
        self.fuel_units_in_cells = not (quantity.source.unit or header_unit)
        if self.fuel_units_in_cells and not unit.header and "unit" not in self.mapping.constants | self.mapping.columns:
            return values.with_columns(unit=suffix_units)
        mismatch_mask = (suffix_units != values["unit"]).fill_null(False)
        if mismatch_mask.any():
            reason = "but its row gives another unit"
            self.row_errors.append(
                build_row_errors(block["line"].filter(mismatch_mask), reason, "quantity", cells.filter(mismatch_mask))
            )
        return values.with_columns(unit=pl.coalesce("unit", suffix_units))

    def _extend_single_day_downtime(
        self, block: pl.DataFrame, times: pl.DataFrame, layout: TableLayout
    ) -> pl.DataFrame:
        """Extend a downtime with equal start and end dates and no times to the whole day."""
        start, end = layout.bindings["start"], layout.bindings["end"]
        has_time = pl.lit(column_sources.extract_cells(block, end, self.sheet)).str.contains(r"\d[:h]\d") | bool(
            start.time_header or end.time_header
        )
        packed_end = pl.col("end.at")
        is_single_day = (packed_end == pl.col("start.at")) & (packed_end % 2**TIME_OF_DAY_BITS == 0) & ~has_time
        return times.with_columns(packed_end + is_single_day.fill_null(False).cast(pl.Int64) * DAY_US)

    def _record_unparsed_cells(
        self, values: pl.Series, cells: pl.Series, lines: pl.Series, name: str, reason: str
    ) -> None:
        if values.null_count() > cells.null_count():
            indexes = (values.is_null() & cells.is_not_null()).arg_true()
            text = cells.gather(indexes).str.strip_chars()
            is_error = text.str.contains(SPREADSHEET_ERROR_PATTERN)
            is_invalid = ~text.str.to_lowercase().is_in(number_parser.NULL_TOKENS) & ~is_error
            for mask, cause in ((is_invalid, reason), (is_error, SPREADSHEET_ERROR_REASON)):
                if mask.any():
                    self.row_errors.append(
                        build_row_errors(lines.gather(indexes).filter(mask), cause, name, text.filter(mask))
                    )

    def _parse_addends(
        self, name: str, binding: ColumnBinding, block: pl.DataFrame, layout: TableLayout
    ) -> list[pl.Series]:
        column_names = [f"c{header.index}" for header in binding.summed_headers]
        # A placeholder such as "-" that `values` gives a number is not missing.
        substituted_blanks = [key for key, value in binding.source.values.items() if value]
        blank_masks = [
            _is_blank(column) & ~pl.col(column).str.strip_chars().is_in(substituted_blanks).fill_null(False)
            for column in column_names
        ]
        is_incomplete = pl.any_horizontal(blank_masks) & ~pl.all_horizontal(blank_masks)
        self.incomplete_sum_lines += block.filter(is_incomplete)["line"].to_list()
        columns = []
        for addend_index, column_name in enumerate(column_names):
            values, *marks = self._parse_numbers(f"{name}.{addend_index}", binding, block[column_name], block, layout)
            negative = (values < 0).fill_null(False)
            if not self.dataset.is_log and negative.any():
                reason = "but a cell that adds up must be at least 0"
                self.row_errors.append(
                    build_row_errors(block["line"].filter(negative), reason, name, block[column_name].filter(negative))
                )
            columns += [values, *marks]
        return columns

    def _parse_numbers(
        self, alias: str, binding: ColumnBinding, cells: pl.Series, block: pl.DataFrame, layout: TableLayout
    ) -> list[pl.Series]:
        name, lines = binding.column.name, block["line"]
        if name.endswith("_error_pct"):
            cells = cells.str.replace(r"^\s*(?:±|\+/?-)\s*", "")
        if binding.source.values:
            cells = self._substitute_values(binding, cells, lines)
        number_texts, suffix_units = cell_units.split_unit_suffix(cells, binding)
        values, marks = self.get_number_parser(binding).parse_cells(number_texts, lines)
        self._record_unparsed_cells(values, cells, lines, name, "not a number")
        if binding.column.unit == "%":
            self._record_max_percentages(name, values, suffix_units)
        if suffix_units is not None and name != "quantity":
            values, suffix_units = cell_units.convert_percent_cells(values, suffix_units, binding)
            other_units = [
                unit for unit in suffix_units.drop_nulls().unique() if not cell_units.is_compatible_unit(unit, binding)
            ]
            reason = f"but its column is in {cell_units.get_column_unit_name(binding)}"
            values = self._reject_values(values, suffix_units.is_in(other_units), cells, lines, name, reason)
        # The typed cells of a log have no text to quote.
        quoted_cells = None if self.dataset.is_log else cells
        sentinel_mask = number_parser.find_sentinels(values, is_log=self.dataset.is_log)
        values = self._reject_values(values, sentinel_mask, quoted_cells, lines, name, "a code for a missing value")
        if self.dataset.is_log or layout.tag_header:
            flagged_mask = self.quality_flags.find_flagged_rows(block, binding, layout)
            reason = "which the logger flags as bad"
            values = self._reject_values(values, flagged_mask, quoted_cells, lines, name, reason)
        if marks is None:
            return [values.alias(alias)]
        return [values.alias(alias), marks.alias(f"{alias}.mark")]

    def _reject_values(
        self,
        values: pl.Series,
        mask: pl.Series | None,
        cells: pl.Series | None,
        lines: pl.Series,
        name: str,
        reason: str,
    ) -> pl.Series:
        """Return `values` with null under `mask`, and record an error that quotes `cells`, or else the value."""
        if mask is None:
            return values
        mask = mask.fill_null(False) & values.is_not_null()
        if not mask.any():
            return values
        if cells is None:
            quoted_cells = (values.filter(mask) + 0.0).cast(pl.String).str.strip_suffix(".0")
        else:
            quoted_cells = cells.filter(mask)
        self.row_errors.append(build_row_errors(lines.filter(mask), reason, name, quoted_cells))
        return values.set(mask, None)

    def _parse_operand(
        self, key: str, binding: ColumnBinding, block: pl.DataFrame, layout: TableLayout
    ) -> list[pl.Series]:
        """Parse the `subtract` or `multiplier` column of `binding`. An empty cell is an error, never 0 or 1."""
        operand, lines = binding.operands[key], block["line"]
        name, cells = operand.column.name, block[operand.block_column]
        values, *marks = self._parse_numbers(name, operand, cells, block, layout)
        if key == "multiplier":
            values = self._reject_values(values, values <= 0, cells, lines, name, "but it must be above 0")
        else:
            values = self._reject_values(values, values < 0, cells, lines, name, "but it must be at least 0")
        is_needed = ~block.select(
            pl.all_horizontal(_is_blank(f"c{header.index}") for header in binding.headers)
        ).to_series()
        if binding.tag and layout.tag_header:
            is_needed &= match_tags(block[f"c{layout.tag_header.index}"], [binding.tag])
        missing_lines = lines.filter(is_needed & block.select(_is_blank(operand.block_column)).to_series())
        if len(missing_lines):
            self.row_errors.append(build_row_errors(missing_lines, f"but {binding.column.name} needs it", name))
        return [values, *marks]

    def _substitute_values(self, binding: ColumnBinding, cells: pl.Series, lines: pl.Series) -> pl.Series:
        """Replace the `cells` that the mapping's `values` lists with their number, or with an empty cell."""
        keys = {number_parser.normalize_number_text(key): key for key in binding.source.values}
        replacements = {}
        for cell in cells.drop_nulls().unique(maintain_order=True):
            key = keys.get(number_parser.normalize_number_text(cell))
            if key is None:
                continue
            replacements[cell] = ""
            if binding.source.values[key]:
                # The exponent makes the number independent of the column's decimal mark.
                replacements[cell] = f"{float(binding.source.values[key]):.16e}"
                self.substituted_lines.setdefault((binding.column.name, key), []).extend(lines.filter(cells == cell))
        return cells.replace(replacements) if replacements else cells

    def _record_max_percentages(self, name: str, values: pl.Series, suffix_units: pl.Series | None) -> None:
        values_by_sign = {False: values}
        if suffix_units is not None:
            has_sign = suffix_units.eq_missing("%")
            values_by_sign = {False: values.filter(~has_sign), True: values.filter(has_sign)}
        for is_signed, selected_values in values_by_sign.items():
            max_value = selected_values.max()
            if isinstance(max_value, float):
                self.max_percentages[name, is_signed] = max(max_value, self.max_percentages.get((name, is_signed), 0))

    def _parse_text(self, name: str, binding: ColumnBinding, cells: pl.Series, lines: pl.Series) -> pl.Series:
        dtype = binding.column.dtype
        if name in VERBATIM_COLUMNS:
            return cells.str.strip_chars()
        if not (
            binding.source.values or name in _NORMALIZED_COLUMNS or cells.str.contains(_NEEDS_CLEANING_PATTERN).any()
        ):
            return cells.cast(dtype)
        # Fast path: a log repeats one flare id half a million times.
        is_constant = len(cells) > 0 and not cells.has_nulls() and (cells == cells[0]).all()
        if is_constant:
            distinct = [cells[0]]
        else:
            distinct = [cell for cell in cells.unique(maintain_order=True).to_list() if cell is not None]
        unwrapped = {cell: _WRAPPED_VALUE_PATTERN.sub(r"\1\2", cell.strip()) for cell in distinct}
        error_cells = [cell for cell, text in unwrapped.items() if re.match(SPREADSHEET_ERROR_PATTERN, text)]
        if error_cells:
            error_mask = cells.is_in(error_cells).fill_null(False)
            self.row_errors.append(
                build_row_errors(lines.filter(error_mask), SPREADSHEET_ERROR_REASON, name, cells.filter(error_mask))
            )
        value_map = {
            normalize_name(source_value): target_value for source_value, target_value in binding.source.values.items()
        }
        cleaned = {
            cell: None if cell in error_cells or stripped.lower() in number_parser.NULL_TOKENS else stripped
            for cell, stripped in unwrapped.items()
        }
        if name in _IDENTIFIER_COLUMNS:
            cleaned = {cell: text and self._strip_zero_decimals(text) for cell, text in cleaned.items()}
        if value_map or name in _NORMALIZED_COLUMNS:
            cleaned = {
                cell: self._normalize_spelling(name, value_map.get(normalize_name(unwrapped[cell]), text))
                for cell, text in cleaned.items()
            }
        if name in ("material", "fuel"):
            for cell, category in cleaned.items():
                self.original_spellings.setdefault(name, {}).setdefault(category or "", unwrapped[cell])
        if is_constant:
            return repeat_value(name, cleaned[cells[0]], dtype, len(cells))
        if all(cell == text for cell, text in cleaned.items()):
            return cells.cast(dtype)
        return cells.replace_strict(cleaned, default=None, return_dtype=pl.String).cast(dtype)

    def _strip_zero_decimals(self, text: str) -> str:
        """Undo a spreadsheet's conversion of 7 to 7.0, unless project.toml declares a flare with that exact id."""
        match = _WHOLE_NUMBER_PATTERN.fullmatch(text)
        if match and text not in self.flare_ids.values():
            return match[1]
        return text

    def _normalize_spelling(self, name: str, cell: str | None) -> str | None:
        if cell is None:
            return None
        if name == "flare_id":
            return self.flare_ids.setdefault(normalize_instrument_id(cell), cell)
        if name == "unit":
            unit = units.find_unit(cell)
            if unit:
                return unit.name
            return cell
        return vocabulary.normalize_category(name, cell)


def match_tags(cells: pl.Series, tags: list[str]) -> pl.Series:
    """Return a mask of the `cells` that equal one of `tags`, ignoring case and surrounding space."""
    normalized_tags = {tag.strip().casefold() for tag in tags}
    return cells.is_in(
        [cell for cell in cells.drop_nulls().unique() if cell.strip().casefold() in normalized_tags]
    ).fill_null(False)


def _is_blank(column_name: str) -> pl.Expr:
    text = pl.col(column_name).cast(pl.String).fill_null("").str.strip_chars()
    return text.str.to_lowercase().is_in(number_parser.NULL_TOKENS)
