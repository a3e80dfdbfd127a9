"""A format-independent document, as a list of blocks. Both HTML and PDF are rendered from it, so they agree."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from kilnledger.reports.formatting import TextToken

TableCell = str | TextToken
MAX_INLINE_ROWS = 12
"""A longer list is moved to an annex."""
ANNEX_SECTION_NUMBER = "G"


@dataclass
class ReportDocument:
    """A cover page and a list of blocks. The templates read these fields by name."""

    kicker: str
    title: str
    subtitle: str
    status: str
    headline: list[dict[str, str]] = field(default_factory=list)
    """The figures on the cover, each with `label`, `value` and `unit`."""
    summary: list[tuple[str, str]] = field(default_factory=list)
    cover_note: str = ""
    banner: dict[str, str] | None = None
    links: list[dict[str, str]] = field(default_factory=list)
    signatories: list[str] = field(default_factory=list)
    blocks: list[dict[str, Any]] = field(default_factory=list)

    _annexes: list[ReportDocument] = field(default_factory=list)

    def add_annex(self, title: str, reference_text: str) -> ReportDocument:
        """Add a cross-reference at the current position, and return the new annex."""
        number = f"{ANNEX_SECTION_NUMBER}.{len(self._annexes) + 1}"
        self._add_block("pointer", text=reference_text, number=number, anchor=_build_anchor(number))
        self._annexes.append(annex := ReportDocument("", title, "", ""))
        annex.add_heading(number, title)
        return annex

    def select_section(self, title: str, entry_count: int) -> ReportDocument:
        """Return this document if `entry_count` is at most `MAX_INLINE_ROWS`, or else a new annex."""
        return self if entry_count <= MAX_INLINE_ROWS else self.add_annex(title, f"{title} ({entry_count:,})")

    def append_annexes(self) -> None:
        """Append the blocks of the pending annexes to the end of the document."""
        if self._annexes:
            self.add_heading(ANNEX_SECTION_NUMBER, "Annexes")
        self.blocks += [block for annex in self._annexes for block in annex.blocks]
        self._annexes = []

    def add_heading(self, number: str, text: str) -> None:
        """Add a heading, at level 2 if `number` contains a dot and at level 1 otherwise."""
        anchor = _build_anchor(number or text)
        self._add_block("heading", number=number, text=text, level=2 if "." in number else 1, anchor=anchor)

    def add_text(self, text: str | None, fallback_note: str = "") -> None:
        """Add each paragraph of `text`, or `fallback_note` if `text` is empty."""
        for paragraph in (text or "").strip().split("\n\n") if text else ():
            self._add_block("text", text=" ".join(paragraph.split()), quiet=False)
        if not text and fallback_note:
            self.add_note(fallback_note)

    def add_note(self, text: str) -> None:
        """Add a de-emphasized paragraph."""
        self._add_block("text", text=text, quiet=True)

    def add_link(self, href: str, text: str) -> None:
        """Add a hyperlink as its own paragraph."""
        self._add_block("link", href=href, text=text)

    def add_bullet_list(self, items: Iterable[str]) -> None:
        """Add a bulleted list of `items`."""
        self._add_block("items", entries=list(items))

    def add_definition_list(self, rows: Iterable[tuple[str, str | None]]) -> None:
        """Add (label, value) pairs, omitting those with an empty value."""
        self._add_block("facts", rows=[[label, value] for label, value in rows if value])

    def add_table(
        self,
        caption: str,
        columns: Sequence[str],
        rows: Iterable[Sequence[TableCell]],
        max_row_count: int | None = None,
        *,
        has_total_row: bool = False,
    ) -> None:
        """Add a table of at most `max_row_count` rows, unless `rows` is empty.

        A column name that starts with > is right-aligned, and one that starts with * takes the spare width. With
        `has_total_row`, the last row is styled as the sum.
        """
        row_list = [list(row) for row in rows]
        column_specs = [
            {"text": name.lstrip("*>"), "right": name[0] == ">", "wide": name[0] == "*"} for name in columns
        ]
        if row_list:
            self._add_block(
                "table", caption=caption, columns=column_specs, rows=row_list[:max_row_count], total=has_total_row
            )
        if max_row_count and len(row_list) > max_row_count:
            self.add_note(f"And {len(row_list) - max_row_count:,} more, which result.json lists.")

    def add_findings(self, findings: Iterable[dict[str, Any]]) -> None:
        """Add a list of findings."""
        self._add_block("findings", entries=list(findings))

    def add_equation(self, **attributes: Any) -> None:
        """Add an equation block with `attributes`."""
        self._add_block("equation", **attributes)

    def add_chart(self, svg: str, caption: str) -> None:
        """Add an inline SVG chart with its caption."""
        self._add_block("chart", svg=svg, caption=caption)

    def _add_block(self, kind: str, **attributes: Any) -> None:
        self.blocks.append({"kind": kind, **attributes})


def _build_anchor(name: str) -> str:
    return "section-" + name.lower().replace(" ", "-")
