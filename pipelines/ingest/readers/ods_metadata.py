"""Extraction of the sheet metadata of an OpenDocument spreadsheet."""

import itertools
import zipfile
from xml.etree import ElementTree

from kilnledger.pipelines.ingest.readers.sheet_metadata import SheetMetadata, search_part


def read_ods_metadata(archive: zipfile.ZipFile) -> dict[str, SheetMetadata]:
    """Return the metadata of each sheet that has any, by sheet name."""
    struck = _find_struck_styles(archive)
    markers = rb'number-rows-spanned|value-type="(?:error|percentage)"|visibility="[cf]|:formula='
    if not (struck or search_part(archive, "content.xml", markers)):
        return {}
    sheets, metadata, row = {}, SheetMetadata(), 0
    column_styles: list[str | None] = []
    with archive.open("content.xml") as stream:
        for _, node in ElementTree.iterparse(stream):
            if node.tag.endswith("}table"):
                sheets[_strip_namespaces(node.attrib).get("name", "")] = metadata
                metadata, row, column_styles = SheetMetadata(), 0, []
            elif node.tag.endswith("}table-column"):
                attributes = _strip_namespaces(node.attrib)
                column_styles += [attributes.get("default-cell-style-name")] * int(
                    attributes.get("number-columns-repeated", 1)
                )
            elif node.tag.endswith("}table-row"):
                rows = range(row, row + int(_strip_namespaces(node.attrib).get("number-rows-repeated", 1)))
                _scan_ods_row(node, rows, metadata, struck, column_styles)
                row = rows.stop
                node.clear()
    return sheets


def _scan_ods_row(
    node: ElementTree.Element, rows: range, metadata: SheetMetadata, struck: set[str], column_styles: list[str | None]
) -> None:
    """Add one row element to `metadata`. The element represents all the identical `rows`."""
    row_attributes, column = _strip_namespaces(node.attrib), 0
    for cell in node:
        attributes = _strip_namespaces(cell.attrib)
        text = "".join(cell.itertext()).strip()
        if "number-rows-spanned" in attributes:
            metadata.merges.append((rows.start, rows.start + int(attributes["number-rows-spanned"]) - 1, column))
        if any(key.endswith("}value-type") and kind == "error" for key, kind in cell.attrib.items()):
            metadata.errors.setdefault(rows.start, {})[column] = text or "#N/A"
        # A formula whose result is the empty string has an empty paragraph as its child.
        if "formula" in attributes and "value-type" not in attributes and len(cell) == 0:
            metadata.uncalculated += [(row, column) for row in rows]
        if text or "value-type" in attributes:
            column_style = column_styles[column] if column < len(column_styles) else None
            style = attributes.get("style-name") or row_attributes.get("default-cell-style-name") or column_style
            spans = [
                span
                for span in cell.iterfind(".//{*}span")
                if _strip_namespaces(span.attrib).get("style-name") in struck
            ]
            if style in struck or (spans and "".join(span.text or "" for span in spans).strip() == text):
                metadata.struck_rows.update(rows)
            if row_attributes.get("visibility") in ("collapse", "filter"):
                metadata.hidden_rows.update(rows)
        columns = range(column, column + int(attributes.get("number-columns-repeated", 1)))
        if attributes.get("value-type") == "percentage":
            metadata.percent_cells.update(itertools.product(rows, columns))
        column = columns.stop


def _find_struck_styles(archive: zipfile.ZipFile) -> set[str]:
    """Return the names of the strikethrough styles. A style inherits from its parent, which is declared first."""
    parts = [part for part in ("styles.xml", "content.xml") if part in archive.namelist()]
    struck: set[str] = set()
    if not any(search_part(archive, part, rb'line-through-style="[^n]') for part in parts):
        return struck
    for part in parts:
        with archive.open(part) as stream:
            for _, node in ElementTree.iterparse(stream, ("end",)):
                if node.tag.endswith("}table-row"):
                    break
                if not node.tag.endswith("}style"):
                    continue
                attributes = _strip_namespaces(node.attrib)
                text = node.find("{*}text-properties")
                line = None if text is None else _strip_namespaces(text.attrib).get("text-line-through-style")
                if line not in (None, "none") or (line is None and attributes.get("parent-style-name") in struck):
                    struck.add(attributes.get("name", ""))
    return struck


def _strip_namespaces(attributes: dict[str, str]) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in attributes.items()}
