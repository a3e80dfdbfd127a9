"""Detects the encoding of text that does not declare one."""

import codecs
import re
from collections.abc import Sequence

BYTE_ENCODINGS = ("utf-8", "cp1252")
WIDE_ENCODINGS = ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
_WIDE_BOMS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
UTF8_SEQUENCE = re.compile(rb"\xc3[\xa1-\xaa\xac-\xba]|\xc2[\xb0\xb2\xb3]")
"""A common accented letter or unit symbol in UTF-8. In text that is not valid UTF-8, it shows mixed encodings."""


def detect_encoding(data: bytes, candidates: Sequence[str] | None = None) -> str | None:
    """Return the most plausible of `candidates` that decodes `data`, or None. The earlier candidate wins a tie.

    By default the candidates are UTF-8 and cp1252, and the wide encodings if `data` can be in one.
    """
    if candidates is None:
        candidates = BYTE_ENCODINGS
        if may_be_wide(data):
            candidates = (*BYTE_ENCODINGS, *WIDE_ENCODINGS)
    # Valid UTF-8 is never scored against a code page, and does not pay for importing the library.
    if "utf-16" not in candidates and data.decode("utf-8", "ignore").encode() == data:
        return "utf-8"
    from charset_normalizer import from_bytes  # noqa: PLC0415

    # The default threshold rejects tables of Portuguese words, so the score only ranks the candidates.
    matches = from_bytes(data, cp_isolation=list(candidates), threshold=float("inf"), preemptive_behaviour=False)
    scores = {codecs.lookup(match.encoding).name: match.chaos for match in matches}
    return min((name for name in candidates if name in scores), key=scores.__getitem__, default=None)


def may_be_wide(data: bytes) -> bool:
    """Return whether `data` has a UTF-16 or UTF-32 byte order mark, or many NUL bytes that are not padding."""
    unpadded = re.sub(rb"\0{4,}", b"", data)
    return data.startswith(_WIDE_BOMS) or unpadded.count(0) * 4 > len(unpadded)


def decode_text(data: bytes) -> str:
    """Decode a file name or a configuration file. Never fails: a byte that cp1252 does not define becomes U+FFFD."""
    return data.decode(detect_encoding(data) or "cp1252", "replace").removeprefix("\ufeff")
