"""The binding of a table's source columns to dataset columns, with their units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from kilnledger.pipelines.config.models.export_mapping import SHEET_NAME_REF, ColumnSource
from kilnledger.pipelines.errors import InputError
from kilnledger.pipelines.ingest.columns import units
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.readers.line_parser import TextRow
from kilnledger.pipelines.text import format_truncated_list, quote_value
from kilnledger.validation.schemas.dataset_spec import Column

CONSERVATIVE_EXTREMUM = {"temperature_c": "min", "gas_temperature_c": "min"}
"""The extremum to use where a recorder logs both min and max. The default is max."""


@dataclass(frozen=True)
class ColumnBinding:
    """The source of one dataset column."""

    column: Column
    source: ColumnSource
    header: Header | None = None
    """None for a constant."""
    time_header: Header | None = None
    unit: units.Unit | None = None
    tag: str | None = None
    """In a long-format table, the tag whose rows hold this column."""
    joined_headers: tuple[Header | None, ...] = ()
    """The columns whose cells are joined with spaces. None denotes the sheet name."""
    summed_headers: tuple[Header, ...] = ()
    """The columns whose cells are summed."""
    period_bound: Literal["first", "last"] | None = None
    """Which day to take from a cell that names a month or a period."""
    operands: Mapping[str, ColumnBinding] = field(default_factory=dict, hash=False)
    """The columns that the mapping's `subtract` and `multiplier` name, by key."""
    stated_factor: float | None = None
    """The multiplier that the header or a title row states."""

    @property
    def factor(self) -> float | None:
        """The constant multiplier, from the mapping or else from the file."""
        if isinstance(self.source.multiplier, float):
            return self.source.multiplier
        return self.stated_factor

    @property
    def headers(self) -> list[Header]:
        """All source headers that this binding reads."""
        return [
            header for header in self.joined_headers or self.summed_headers or (self.header, self.time_header) if header
        ]

    def describe_source(self) -> str:
        """Return the source as the file's report gives it, such as `Wet + tin − Tin` or `Reading × 40`."""
        names = [_format_header(header) for header in self.joined_headers or self.headers]
        if not names:
            return f"always {self.source.value}"
        description = " + ".join(names)
        if self.tag:
            description = self.tag
        elif self.header and self.header.extremum:
            description += f" ({self.header.extremum})"
        if "subtract" in self.operands:
            description += f" − {_format_header(self.operands['subtract'].header)}"
        if "multiplier" in self.operands:
            description += f", × {_format_header(self.operands['multiplier'].header)}"
        elif self.factor:
            description += f", × {self.factor:g}"
        return description

    @property
    def block_column(self) -> str:
        """The name of the source column in a block, or "" for a constant."""
        if self.header:
            return f"c{self.header.index}"
        return ""


@dataclass
class TableLayout:
    """A table's headers and their bindings to dataset columns."""

    headers: list[Header]
    bindings: dict[str, ColumnBinding]
    line: int
    """The last line of the header."""
    preamble_rows: list[list[str]] = field(default_factory=list)
    """The preamble and header lines, which may be repeated further down."""
    title_rows: list[TextRow] = field(default_factory=list)
    """The lines above the header."""
    tag_header: Header | None = None
    unbound_reasons: list[str] = field(default_factory=list)
    missing_operands: list[str] = field(default_factory=list)
    """A description of each `subtract` or `multiplier` column that the header lacks."""

    @property
    def named_width(self) -> int:
        """The number of columns up to the last non-empty header."""
        return max((header.index for header in self.headers if header.text), default=len(self.headers) - 1) + 1

    @property
    def date_binding(self) -> ColumnBinding | None:
        """The binding that dates a row."""
        return next(iter(self.get_bindings("date", "instant")), None)

    @property
    def operand_headers(self) -> list[Header]:
        """The headers of the columns that are subtracted from, or multiply, a bound column."""
        operands = (operand for binding in self.bindings.values() for operand in binding.operands.values())
        return [operand.headers[0] for operand in operands]

    def get_bindings(self, *kinds: str) -> list[ColumnBinding]:
        """Return the non-constant bindings whose column is of one of `kinds`."""
        return [binding for binding in self.bindings.values() if binding.header and binding.column.kind in kinds]

    def find_header(self, name: str) -> Header | None:
        """Find a header by dataset column name, header text or position."""
        binding = self.bindings.get(name)
        if binding and binding.header:
            return binding.header
        return next(
            iter(
                match_headers(self.headers, name) or match_headers(self.headers, int(name) if name.isdecimal() else "")
            ),
            None,
        )


def _format_header(header: Header | None) -> str:
    if header is None:
        return SHEET_NAME_REF
    return header.text or f"column {header.index + 1}"


def match_headers(headers: Sequence[Header], name: str | int) -> list[Header]:
    """Return the headers that best match `name`, or the header at that 1-based position."""
    if isinstance(name, int) and 0 < name <= len(headers):
        return [headers[name - 1]]
    scores = [header.score_match(str(name)) for header in headers]
    best_score = max(scores, default=0)
    return [header for header, score in zip(headers, scores, strict=True) if best_score and score == best_score]


def select_single_header(candidates: list[Header], column: Column, line: int) -> Header:
    """Return the only candidate, or the conservative one of a min/max pair. Otherwise raise `InputError`."""
    if len(candidates) > 1 and all(header.extremum for header in candidates):
        candidates = [
            header for header in candidates if header.extremum == CONSERVATIVE_EXTREMUM.get(column.name, "max")
        ] or candidates
    if len(candidates) > 1:
        names = format_truncated_list(quote_value(header.text) for header in candidates)
        raise InputError(
            f"has {len(candidates)} columns that could be {column.name}: {names}. Name the right one in an "
            f"[[exports]] mapping, or give its position, as from = {candidates[-1].index + 1}.",
            "columns_ambiguous",
            line,
        )
    return candidates[0]
