"""Collection of a table's unmapped cells while it is parsed, and detection of the anomalies in them."""

import dataclasses
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from kilnledger.pipelines.config.models.export_mapping import QUALITY_DISABLED, ExportMapping
from kilnledger.pipelines.ingest.cleaning.parsed_rows import ParsedRows
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.columns.header_parser import Header
from kilnledger.pipelines.ingest.columns.table_layout import TableLayout
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport, build_file_finding
from kilnledger.pipelines.ingest.parsers.quality_flags import QualityFlagReader
from kilnledger.pipelines.ingest.readers.delimited import TextTable
from kilnledger.pipelines.ingest.unmapped import value_patterns
from kilnledger.pipelines.ingest.unmapped.moisture_checks import detect_moisture_conflicts
from kilnledger.pipelines.ingest.unmapped.quantity_checks import detect_quantity_conflicts
from kilnledger.pipelines.ingest.unmapped.quantity_rules import get_quantity_rule
from kilnledger.pipelines.ingest.unmapped.row_markers import detect_marked_rows
from kilnledger.pipelines.ingest.unmapped.section_views import SectionView, UnmappedColumn
from kilnledger.pipelines.ingest.unmapped.vehicle_tares import detect_light_tares
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.finding_codes import get_finding_code
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.dataset_spec import Dataset

_INFORMATIVE_CONCEPTS = ("status", "remark", "site", "void", "fault", "valid", "burner", "bypass", "multiplier")
"""A log column with one of these concepts in its header may flag rows with numeric codes."""
_SAMPLE_CELL_COUNT = 1000


@dataclass
class TableSection:
    """The rows under one header."""

    layout: TableLayout
    blocks: dict[Header, list[pl.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    """Frames of `source_line` and `cell` for each non-empty unmapped column."""


@dataclass
class UnmappedCellCollector:
    """Accumulates the unmapped cells of one table."""

    table: TextTable
    dataset: Dataset
    mapping: ExportMapping
    sections: dict[int, TableSection] = field(default_factory=dict)
    """Keyed by header line."""

    def collect_block(self, block: pl.DataFrame, layout: TableLayout) -> None:
        """Retain the cells of the unmapped columns in `block`."""
        section = self.sections.setdefault(layout.line, TableSection(layout))
        for header in _list_unmapped_headers(layout, self.dataset, self.mapping):
            cells = block.get_column(f"c{header.index}", default=None)
            if cells is None or cells.null_count() == len(cells):
                continue
            blocks = section.blocks[header]
            # A log has many channels and millions of rows, so retain only potentially informative columns.
            if not self.dataset.is_log or _is_informative(header, cells, layout, self.dataset):
                blocks.append(pl.DataFrame({"source_line": block["line"], "cell": cells}))

    def build_section_views(self, parsed: ParsedRows) -> list[SectionView]:
        """Return a view of the `parsed` rows for each header of the table."""
        section_views = []
        last_lines = [*list(self.sections)[1:], sys.maxsize]
        for section, last_line in zip(self.sections.values(), last_lines, strict=False):
            section_rows = dataclasses.replace(parsed, first_line=section.layout.line, last_line=last_line)
            section_view = SectionView(
                section_rows,
                self.mapping,
                section.layout,
                section.blocks,
                hidden_lines=self.table.hidden_rows,
                struck_lines=self.table.struck_rows,
            )
            section_views.append(section_view)
        return section_views


def _list_unmapped_headers(layout: TableLayout, dataset: Dataset, mapping: ExportMapping) -> list[Header]:
    """Return the headers of `layout` that no binding or tag uses, and that are not a logger's quality flags."""
    used_headers = {layout.tag_header, *layout.operand_headers}
    for binding in layout.bindings.values():
        used_headers.update(binding.headers)
    if (dataset.is_log or layout.tag_header) and mapping.quality != QUALITY_DISABLED:
        flag_reader = QualityFlagReader(dataset.name, mapping.quality)
        for binding in layout.get_bindings("number"):
            used_headers.update(header for header, _ in flag_reader.find_quality_columns(binding, layout))
    return [header for header in layout.headers if header not in used_headers]


def _is_informative(header: Header, cells: pl.Series, layout: TableLayout, dataset: Dataset) -> bool:
    """Return whether a log's column may state a mapped signal again, or has text, zeros or few distinct values."""
    concepts = list(_INFORMATIVE_CONCEPTS)
    for name in layout.bindings:
        rule = get_quantity_rule(dataset.name, name)
        if rule:
            concepts += rule.named_by
    if header.extremum or lexicon.has_concept(header.clean_text, *concepts):
        return True
    if lexicon.has_only_concept(header.clean_text, "temperature", "average", "minimum"):
        return True
    sample = cells.gather_every(1 + len(cells) // _SAMPLE_CELL_COUNT).drop_nulls().cast(pl.String)
    has_text_or_zero = sample.str.contains(r"^\s*(?:[^-+\d.,\s]|[-+]?0*[.,]?0*\s*$)").any()
    has_resting_value = value_patterns.select_resting_values(sample.cast(pl.Float64, strict=False)).any()
    return has_text_or_zero or has_resting_value or sample.n_unique() <= value_patterns.MAX_CATEGORY_RUNS


def list_unused_columns(section_views: Sequence[SectionView]) -> dict[str, str]:
    """Return each unmapped header, with the reason from the mapping's `unused`, or an empty string."""
    reasons = {}
    for section_view in section_views:
        mapping = section_view.mapping
        for header in _list_unmapped_headers(section_view.layout, section_view.dataset, mapping):
            column = UnmappedColumn(header, [], section_view)
            is_filter = section_view.is_column_listed(mapping.keep | mapping.drop, column)
            if (header.text or header in section_view.blocks) and not is_filter:
                reasons[column.name] = section_view.get_unused_reason(column) or ""
    return reasons


def detect_unmapped_anomalies(section_view: SectionView) -> list[Anomaly]:
    """Return the anomalies in the unmapped data of `section_view`, which must exclude totals and filtered rows."""
    if not any(map(len, section_view.parsed.frames)):
        return []
    anomalies = [
        *detect_marked_rows(section_view),
        *detect_quantity_conflicts(section_view),
        *detect_moisture_conflicts(section_view),
        *detect_light_tares(section_view),
    ]
    flagged_headers = {header for anomaly in anomalies for header in anomaly.context["headers"]}
    other_columns = [column for column in section_view.columns if column.name not in flagged_headers]
    return [*anomalies, *value_patterns.detect_value_patterns(section_view, other_columns)]


def find_dismissal_reason(anomaly: Anomaly, reports: Sequence[FileReport]) -> str | None:
    """Return the reason that a mapping's `unused` gives for all columns of `anomaly`. Void rows have none."""
    headers = anomaly.context["headers"]
    if not headers or anomaly.code == "rows_marked_void":
        return None
    for report in reports:
        is_source = (report.file, report.dataset) == (anomaly.file, anomaly.context["dataset"])
        if is_source and all(report.unused_columns.get(header) for header in headers):
            return report.unused_columns[headers[0]]
    return None


def build_review_finding(anomaly: Anomaly) -> Finding:
    """Return the finding of `anomaly` where no period's impact is computed, as in a study or a drafted mapping."""
    message = f"{anomaly.detail}. {get_finding_code(anomaly.code).advice}"
    location = str(anomaly.file), anomaly.line
    return build_file_finding(
        *location, "review", anomaly.code, message, context=anomaly.context, replacement=anomaly.replacement
    )
