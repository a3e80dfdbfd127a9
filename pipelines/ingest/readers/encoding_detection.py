"""Detection of a text file's encoding from conclusive evidence only, since statistical guesses are often wrong."""

import re

from kilnledger.pipelines.encoding import UTF8_SEQUENCE

ENCODING_REMEDY = (
    "Its text is not all in UTF-8, UTF-16 or Windows-1252: state `encoding` in an [[exports]] mapping, such as "
    '"cp1251" (Cyrillic), "gbk" (Chinese), "cp932" (Japanese) or "cp874" (Thai), or save it as UTF-8.'
)
_NON_ASCII_RUN = re.compile(rb"[\x80-\x9f\xa1-\xff]{3,}|(?:[\x81-\x83][\x40-\x7e]){2}")


def is_mojibake_as_cp1252(data: bytes) -> bool:
    """Return whether `data` holds UTF-8 sequences or whole words of non-ASCII bytes, which Western text does not.

    Almost any bytes decode as cp1252, and charset-normalizer scores Cyrillic no worse than Portuguese.
    """
    if UTF8_SEQUENCE.search(data):
        return True
    return any(len(set(match[0])) > 1 for match in _NON_ASCII_RUN.finditer(data))
