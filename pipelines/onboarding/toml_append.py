"""Appending to a TOML file, preserving its encoding and line endings."""

import codecs
import re
from pathlib import Path

from kilnledger.pipelines.encoding import detect_encoding
from kilnledger.pipelines.text import escape_unencodable


def append_toml_text(path: Path, text: str) -> None:
    """Append `text` to the file at `path` without modifying any existing byte."""
    raw_bytes = path.read_bytes()
    encoding = _choose_append_encoding(raw_bytes)
    existing_text = raw_bytes.decode(encoding, "replace")
    line_end_match = re.search(r"\r\n?|\n", existing_text)
    line_end = line_end_match[0] if line_end_match else "\n"
    separator = "\n" if existing_text.endswith(("\r", "\n")) else "\n\n"
    with path.open("r+b") as stream:
        stream.seek(len(raw_bytes))
        try:
            stream.write(escape_unencodable(f"{separator}{text}\n", encoding).replace("\n", line_end).encode(encoding))
            stream.flush()
        except OSError:
            stream.truncate(len(raw_bytes))
            raise


def _choose_append_encoding(raw_bytes: bytes) -> str:
    """Return the encoding for text appended to `raw`, which must not write a second byte order mark."""
    encoding = detect_encoding(raw_bytes)
    if encoding is None or encoding == "cp1252":
        # It may really be another code page, and ASCII is the same in all of them.
        return "ascii"
    if encoding not in ("utf-16", "utf-32"):
        return encoding
    if raw_bytes.startswith(codecs.BOM_UTF16_LE):
        return f"{encoding}-le"
    return f"{encoding}-be"
