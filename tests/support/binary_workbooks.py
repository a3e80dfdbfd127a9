"""Synthetic .xls and .xlsb workbooks of one sheet. A cell that starts with # is an error.

`hidden`, `struck` and `percent` are rows, from 0.
"""

import io
import struct

import xlwt

from support.reading import build_zip

ERRORS = {"#DIV/0!": 0x07, "#REF!": 0x17}


def build_xls(rows, hidden=(), struck=()):
    """Return the bytes of a one-sheet .xls workbook."""
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Março")
    for row, cells in enumerate(rows):
        sheet.row(row).hidden = row in hidden
        for column, cell in enumerate(cells):
            if cell in ERRORS:
                sheet.row(row).set_cell_error(column, ERRORS[cell])
            elif cell is not None:
                sheet.write(row, column, cell, xlwt.easyxf("font: struck_out on" if row in struck else ""))
    book.save(content)
    return content.getvalue()


def _encode_record(kind, data=b""):
    return bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + bytes([len(data)]) + data


def _encode_text(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def _encode_cell(column, cell, style):
    place = struct.pack("<II", column, style)
    if cell == "#DIV/0!":
        # As the result of a formula: flags, the size of its one token, that token, and no further data.
        return _encode_record(11, place + struct.pack("<BHIBBI", ERRORS[cell], 0, 2, 0x1C, ERRORS[cell], 0))
    if cell in ERRORS:
        return _encode_record(3, place + bytes([ERRORS[cell]]))
    return (
        _encode_record(6, place + _encode_text(cell))
        if isinstance(cell, str)
        else _encode_record(5, place + struct.pack("<d", cell))
    )


def _build_relationships(kind, target):
    schemas = "http://schemas.openxmlformats.org"
    return (
        f'<Relationships xmlns="{schemas}/package/2006/relationships"><Relationship Id="rId1" '
        f'Type="{schemas}/officeDocument/2006/relationships/{kind}" Target="{target}"/></Relationships>'
    )


def build_xlsb(rows, merged=(), hidden=(), struck=(), percent=()):
    """Each of `merged` is a first and last row and a first and last column, from 0."""
    sheet = [
        _encode_record(129),
        _encode_record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)),
        _encode_record(145),
    ]
    for row, cells in enumerate(rows):
        sheet.append(_encode_record(0, struct.pack("<IIHxBxI", row, 0, 300, 0x10 * (row in hidden), 0)))
        sheet += [
            _encode_cell(column, cell, 2 if row in percent else int(row in struck))
            for column, cell in enumerate(cells)
            if cell is not None
        ]
    sheet += [_encode_record(146), _encode_record(177, struct.pack("<I", len(merged)))]
    sheet += [
        *(_encode_record(176, struct.pack("<4I", *cells)) for cells in merged),
        _encode_record(178),
        _encode_record(130),
    ]
    listed = _encode_record(156, struct.pack("<II", 0, 1) + _encode_text("rId1") + _encode_text("Março"))
    book = [
        _encode_record(131),
        _encode_record(143),
        listed,
        _encode_record(144),
        _encode_record(157, bytes(26)),
        _encode_record(132),
    ]
    fonts = [_encode_record(43, struct.pack("<HH17x", 220, flags) + _encode_text("Arial")) for flags in (0, 0x08)]
    plain, crossed = (_encode_record(47, struct.pack("<HHH10x", 0, 0, font)) for font in (0, 1))
    percentage = _encode_record(47, struct.pack("<HHH10x", 0, 9, 0))
    styles = [
        _encode_record(611, struct.pack("<I", 2)),
        *fonts,
        _encode_record(612),
        _encode_record(626, struct.pack("<I", 1)),
        plain,
    ]
    styles += [
        _encode_record(627),
        _encode_record(617, struct.pack("<I", 3)),
        plain,
        crossed,
        percentage,
        _encode_record(618),
    ]
    return build_zip(
        {
            "[Content_Types].xml": '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types">'
            '<Default Extension="bin" ContentType="application/vnd.ms-excel.sheet.binary.macroEnabled.main"/></Types>',
            "_rels/.rels": _build_relationships("officeDocument", "xl/workbook.bin"),
            "xl/styles.bin": b"".join([_encode_record(278), *styles, _encode_record(279)]),
            "xl/workbook.bin": b"".join(book),
            "xl/_rels/workbook.bin.rels": _build_relationships("worksheet", "worksheets/sheet1.bin"),
            "xl/worksheets/sheet1.bin": b"".join(sheet),
        }
    )
