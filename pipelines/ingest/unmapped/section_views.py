"""A view of the data rows under one header, aligned with the cells of their unmapped columns."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.ingest.cleaning.parsed_rows import ParsedRows
from kilnledger.pipelines.ingest.columns import header_units, lexicon, units, vocabulary
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers import number_parser
from kilnledger.pipelines.text import normalize_name
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Replacement
from kilnledger.validation.schemas.dataset_spec import Column, Dataset

FLAME_THRESHOLD_C = 500
MAX_TEXT_VALUES = 20_000


def format_header_name(header: Header) -> str:
    """Return the name by which a mapping's `unused` refers to `header`."""
    if not header.text:
        return f"column {header.index + 1}"
    if header.extremum and header.extremum not in header.text.lower():
        return f"{header.text} ({header.extremum})"
    return header.text


def get_full_header_text(header: Header) -> str:
    """Return the header's text, extremum and units-row cell as one string."""
    return " ".join(filter(None, (header.clean_text, header.extremum, header.units_row_text)))


def find_header_unit(header: Header, column: Column) -> units.Unit | None:
    """Return the unit that `header` gives, read as a candidate for `column`."""
    return units.find_unit(header_units.extract_header_unit(header, column) or header.clean_text)


@dataclass(eq=False)
class UnmappedColumn:
    """A source column that no binding uses."""

    header: Header
    blocks: Sequence[pl.DataFrame]
    section_view: SectionView

    @property
    def name(self) -> str:
        """The column's name in messages and in `unused`."""
        return format_header_name(self.header)

    @property
    def header_text(self) -> str:
        """The full text of the header."""
        return get_full_header_text(self.header)

    def has_concept(self, *concepts: str) -> bool:
        """Return whether the header denotes one of `concepts`."""
        return lexicon.has_concept(self.header_text, *concepts)

    @cached_property
    def distinct_values(self) -> list[str]:
        """The distinct non-empty values, including those of excluded rows."""
        values = pl.concat([block["cell"].drop_nulls().unique() for block in self.blocks]).cast(pl.String)
        return list(filter(None, values.str.strip_chars().unique().sort()))

    @cached_property
    def text_values(self) -> list[str]:
        """The distinct values that contain a word."""
        values = pl.Series(self.distinct_values, dtype=pl.String)
        return values.filter(values.str.contains(r"\p{L}{2}")).head(MAX_TEXT_VALUES).to_list()

    @cached_property
    def cells(self) -> pl.Series:
        """One cell per data row. An empty cell is an empty string."""
        lines = self.section_view.rows.select("source_line")
        joined = lines.join(pl.concat(self.blocks), on="source_line", how="left", maintain_order="left")
        return joined["cell"].cast(pl.String).fill_null("").str.strip_chars()

    @cached_property
    def numbers(self) -> pl.Series | None:
        """The cells as numbers without unit conversion, or None unless most are numeric."""
        parser = number_parser.NumberColumnParser(self.name, self.section_view.mapping.decimal)
        cells = self.cells.replace("", None)
        unit = units.find_unit(self.header.sample_unit)
        if unit:
            cells = cells.str.replace(f"(?i)\\s*{re.escape(unit.name)}$", "")
        values, marks = parser.parse_cells(cells, self.section_view.rows["source_line"])
        if marks is not None:
            decimal_mark = parser.configured_mark or min(
                parser.proven_marks, default=None if marks.has_nulls() else "."
            )
            values = pl.select(
                number_parser.apply_thousands_separator(pl.lit(values), pl.lit(marks), decimal_mark)
            ).to_series()
        values = values.set(~pl.select(number_parser.is_measurement(pl.lit(values), is_log=False)).to_series(), None)
        if values.count() * 2 <= cells.count():
            return None
        return values

    def convert_to_column_unit(self, name: str) -> pl.Series | None:
        """Return the numbers in the unit of dataset column `name`. Without a unit, assume that of the mapped header."""
        column, binding = self.section_view.dataset.columns[name], self.section_view.layout.bindings.get(name)
        mapped_unit = binding.unit if binding else None
        unit = find_header_unit(self.header, column) or mapped_unit
        if (unit and unit.dimension not in units.get_allowed_dimensions(column.unit)) or self.numbers is None:
            return None
        # A quantity of fuel keeps the unit of its own header.
        target_unit = column.unit
        if not target_unit and mapped_unit and unit and mapped_unit.dimension == unit.dimension:
            target_unit = mapped_unit.name
        if not (unit and target_unit):
            return self.numbers
        return pl.select(units.convert_values(pl.lit(self.numbers), unit, target_unit, None)).to_series()

    @property
    def is_constant(self) -> bool:
        """Whether every retained cell has the same value, and none is empty."""
        return len(self.distinct_values) == 1 and not any(block["cell"].has_nulls() for block in self.blocks)

    def find_boolean_values(self, answer: str) -> list[str]:
        """Return the values that mean `answer`, which is `yes` or `no`."""
        words = vocabulary.get_words(answer)
        return [
            value
            for value in self.distinct_values
            if normalize_name(value) in words or str(number_parser.try_parse_float(value)).removesuffix(".0") in words
        ]

    def find_set_flag_values(self, concept: str, *allowed_concepts: str) -> list[str]:
        """Return every value but the negative ones, if the header is a flag such as "Cancelled by" or "Error code"."""
        if "%" in self.header_text:
            return []
        if not lexicon.has_only_concept(self.header_text, concept, "flag", *allowed_concepts):
            return []
        negative_values = set(self.find_boolean_values("no"))
        negative_values.update(text for text in self.text_values if lexicon.has_concept(text, "negation", "valid"))
        return [
            value
            for value in self.distinct_values
            if value not in negative_values and value.lower() not in number_parser.NULL_TOKENS
        ]

    @property
    def is_identifier(self) -> bool:
        """Whether the numbers are identifiers, as under "Tin" or "Bag no.", and not measurements."""
        if not {"no", "nr", "num", "n"}.isdisjoint(lexicon.tokenize(self.header_text)):
            return True
        is_measured = self.has_concept("mass", "tare") or any(map(units.find_unit, lexicon.tokenize(self.header_text)))
        are_integers = all(value.isdigit() for value in self.distinct_values) and len(self.distinct_values) > 1
        return self.has_concept("container", "emptied", "impurity") and are_integers and not is_measured


@dataclass
class SectionView:
    """The data rows and unmapped columns under one header."""

    parsed: ParsedRows
    mapping: ExportMapping
    layout: TableLayout
    blocks: Mapping[Header, Sequence[pl.DataFrame]]
    hidden_lines: Sequence[int]
    struck_lines: Sequence[int]

    @property
    def dataset(self) -> Dataset:
        """The dataset of the rows."""
        return self.parsed.dataset

    @property
    def rows(self) -> pl.DataFrame:
        """The section's rows, with their local date as `_day`."""
        return self.parsed.rows

    @cached_property
    def columns(self) -> list[UnmappedColumn]:
        """The unmapped columns whose cells were retained."""
        return [UnmappedColumn(header, blocks, self) for header, blocks in self.blocks.items() if blocks]

    def is_column_listed(self, names: Iterable[str], column: UnmappedColumn) -> bool:
        """Return whether `names`, a mapping table such as `keep`, refers to `column`."""
        return any(name == column.name or self.layout.find_header(name) == column.header for name in names)

    def get_unused_reason(self, column: UnmappedColumn) -> str | None:
        """Return the reason that the mapping's `unused` gives for `column`, if any."""
        for name, reason in self.mapping.unused.items():
            if self.is_column_listed([name], column):
                return reason
        return None

    def select_earning_rows(self, mask: pl.Series) -> pl.Series:
        """Return `mask` without the readings of a flare that is off, which already earn no credits."""
        if self.dataset.is_log and "temperature_c" in self.rows.columns:
            return (mask & (self.rows["temperature_c"] > FLAME_THRESHOLD_C)).fill_null(False)
        return mask

    def build_anomalies(
        self,
        code: str,
        detail: str,
        columns: Sequence[UnmappedColumn],
        mask: pl.Series,
        build_replacement: Callable[[pl.Series], Replacement],
        **context: object,
    ) -> list[Anomaly]:
        """Return one anomaly in the unmapped `columns`, or none if `mask` selects no row."""
        mask = mask.fill_null(False)
        if not mask.any():
            return []
        subject = {"dataset": self.dataset.name, "headers": [column.name for column in columns], **context}
        first_line = self.rows["source_line"].filter(mask)[0]
        return [
            Anomaly(code, detail, self.parsed.file, first_line, replacement=build_replacement(mask), context=subject)
        ]
