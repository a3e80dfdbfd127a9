"""Zips as Windows and macOS make them."""

import io
import random
import struct
import zipfile
import zlib

import inflate64
import pytest

from support.reading import CLEAN, WEIGHINGS, IngestedFiles


def make_zip_with_raw_name(raw_name, extra=b""):
    """Return a zip whose member is named `raw_name`, without the UTF-8 flag."""
    member, content = zipfile.ZipInfo("?" * len(raw_name)), io.BytesIO()
    member.extra = extra
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(member, CLEAN)
    return content.getvalue().replace(member.filename.encode(), raw_name)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("carvão_março.csv", "cp850"),
        ("carvão_março.csv", "cp860"),
        ("carvão_março.csv", "cp1252"),
        ("carva\u0303o_marc\u0327o.csv", "utf-8"),
        ("весы.csv", "cp866"),
    ],
)
def test_zip_member_with_accented_name_matches_mapping(tmp_path, name, encoding):
    mapping = {"files": "весы*" if encoding == "cp866" else "carvão*.csv", "dataset": "raw_material"}
    if encoding in ("cp860", "cp866"):
        mapping["encoding"] = encoding
    read = IngestedFiles(tmp_path, {"a.zip": make_zip_with_raw_name(name.encode(encoding))}, mapping)
    assert read.weighings == WEIGHINGS
    assert read.reports[0].file == f"exports/a.zip/{name}"


@pytest.mark.parametrize("encoding", ["cp850", "cp1252"])
def test_zip_member_without_mapping_has_decoded_name(tmp_path, encoding):
    read = IngestedFiles(tmp_path, {"a.zip": make_zip_with_raw_name("balança_joão.csv".encode(encoding))})
    assert read.reports[0].file == "exports/a.zip/balança_joão.csv"


def test_zip_member_with_unicode_path_field_uses_it(tmp_path):
    raw, name = "váhy_říjen.csv".encode("cp852"), "váhy_říjen.csv".encode()
    extra = struct.pack("<HHBI", 0x7075, 5 + len(name), 1, zlib.crc32(raw)) + name
    assert (
        IngestedFiles(tmp_path, {"a.zip": make_zip_with_raw_name(raw, extra)}).reports[0].file
        == "exports/a.zip/váhy_říjen.csv"
    )


def make_deflate64_zip(text, checksum=None):
    deflater, content = inflate64.Deflater(), io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("raw_material.csv", deflater.deflate(text) + deflater.flush())
        member = archive.getinfo("raw_material.csv")
        member.compress_type, member.file_size, member.CRC = 9, len(text), checksum or zlib.crc32(text)
    return {"a.zip": content.getvalue()}


def test_deflate64_zip_intact_is_read(tmp_path):
    generator = random.Random(0)
    rows = "".join(f"2021-03-14,B{number},{generator.randrange(10, 30)}\n" for number in range(5000))
    assert len(IngestedFiles(tmp_path, make_deflate64_zip((CLEAN + rows).encode())).weighings) == 5002


def test_deflate64_zip_with_wrong_checksum_blocks(tmp_path):
    assert (
        "damaged" in IngestedFiles(tmp_path, make_deflate64_zip(CLEAN.encode(), checksum=1)).blocks["file_unreadable"]
    )


def test_path_with_glob_characters_is_read(tmp_path):
    (directory := tmp_path / "what? 100%20[a]*").mkdir()
    logs = {f"flare {day}?[1]%.csv": f"timestamp,temperature_c\n2021-03-{day} 00:00,800\n" for day in (13, 14)}
    read = IngestedFiles(directory, {**logs, "raw_material?%41.csv": CLEAN})
    assert len(read.log()) == 2
    assert read.weighings == WEIGHINGS


def make_zstandard_zip():
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_ZSTANDARD) as archive:
        archive.writestr("raw_material.csv", CLEAN)
    return content.getvalue()


def test_zstandard_zip_intact_is_read(tmp_path):
    assert IngestedFiles(tmp_path, {"a.zip": make_zstandard_zip()}).weighings == WEIGHINGS


def test_zstandard_zip_damaged_is_refused(tmp_path):
    damaged = make_zstandard_zip().replace(b"\x28\xb5\x2f\xfd", b"\x28\xb5\x2f\x00")
    assert list(IngestedFiles(tmp_path, {"a.zip": damaged}).blocks) == ["file_unreadable"]
