"""Size limits above which an input file is rejected.

For scale, a year of one-second readings is about 1.3 GB and 31.5 million rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass

GIB = 2**30
MAX_FILE_BYTES = 8 * GIB
MAX_UNPACKED_BYTES = 8 * GIB
"""The total for one archive, including nested archives."""
MAX_COMPRESSION_RATIO = 500
"""Logs compress 5 to 50 times. The ratio is checked for every RATIO_FLOOR_BYTES unpacked."""
RATIO_FLOOR_BYTES = 64 * 2**20
MAX_ARCHIVE_MEMBERS = 10_000
MAX_ARCHIVE_DEPTH = 3
MAX_COLUMNS = 2_000
MAX_CELL_CHARACTERS = 32_767
MAX_LINE_BYTES = 2**20
MAX_PREAMBLE_LINES = 1_000
MAX_WORKBOOK_MEMORY_BYTES = 2 * GIB
MAX_WORKBOOK_UNPACKED_BYTES = GIB
WORKBOOK_TIMEOUT_S = 600


@dataclass(frozen=True)
class DatasetLimit:
    """The maximum row count and size of one dataset in one file or archive."""

    dataset: str
    max_rows: int
    max_bytes: int

    def format_error(self) -> str:
        """Return the message for a file that exceeds this limit."""
        return (
            f"holds more than the limit for {self.dataset}, which is {self.max_rows:,} rows or "
            f"{self.max_bytes / GIB:g} GiB. Check that it is the right export, and that its rows are not repeated. "
            "If it is right, send it as several files, such as one for each month."
        )


DEFAULT_MAX_ROWS, DEFAULT_MAX_BYTES = 2_000_000, GIB // 2
"""Five hundred weighings a day for ten years are 1.8 million rows."""
DATASET_LIMIT_OVERRIDES = {"flare": (200_000_000, MAX_FILE_BYTES), "electricity": (6_000_000, GIB)}
"""Ten years of a meter that is read every minute are 5.3 million rows."""


def get_dataset_limit(datasets: Iterable[str]) -> DatasetLimit | None:
    """Return the largest limit among `datasets`, since one file, such as a log, may feed several."""
    limits = [
        DatasetLimit(name, *DATASET_LIMIT_OVERRIDES.get(name, (DEFAULT_MAX_ROWS, DEFAULT_MAX_BYTES)))
        for name in sorted(datasets)
    ]
    return max(limits, key=lambda limit: limit.max_rows, default=None)


def format_size_error(verb: str, max_bytes: int) -> str:
    """Return the message for a file that exceeds `max_bytes`."""
    return f"{verb} over the limit of {max_bytes / GIB:g} GiB. Export it in parts, such as one file a month."
