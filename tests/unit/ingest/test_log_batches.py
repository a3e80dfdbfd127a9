"""Small log files are validated and stored together, and each keeps its own lines, findings and cache entry."""

import pytest

from kilnledger.pipelines.ingest.cleaning import log_merge, log_storage
from support.plant import join_lines
from support.reading import IngestedFiles

COLUMNS = ("temperature_c", "ch4_pct", "source_file", "source_line")


def build_daily_log(day, ch4_pct=5.5):
    return join_lines(
        "timestamp,flare_id,temperature_c,ch4_pct",
        f"2021-03-{day} 00:00,F1,8{day}.5,5.5",
        f"2021-03-{day} 00:05,F1,7{day}.5,{ch4_pct}",
    )


DAILY_LOGS = {f"flare_{day}.csv": build_daily_log(day) for day in (11, 12, 13)}


@pytest.fixture(params=[1, 3, 100], ids=["a batch for each file", "two batches", "one batch"])
def batch_rows(request, monkeypatch):
    for module in (log_storage, log_merge):
        monkeypatch.setattr(module, "LOG_BATCH_ROWS", request.param)


@pytest.mark.usefixtures("batch_rows")
def test_invalid_value_is_nulled_in_its_own_file_only(tmp_path):
    read = IngestedFiles(tmp_path, DAILY_LOGS | {"flare_12.csv": build_daily_log(12, ch4_pct=155.5)})
    assert read.rows("flare", *COLUMNS) == [
        (811.5, 5.5, "exports/flare_11.csv", 2),
        (711.5, 5.5, "exports/flare_11.csv", 3),
        (812.5, 5.5, "exports/flare_12.csv", 2),
        (712.5, None, "exports/flare_12.csv", 3),
        (813.5, 5.5, "exports/flare_13.csv", 2),
        (713.5, 5.5, "exports/flare_13.csv", 3),
    ]
    assert [(finding.code, finding.file, finding.line) for finding in read.findings] == [
        ("reading_unreadable", "exports/flare_12.csv", 3)
    ]


@pytest.mark.parametrize("kept_days", [[11], [12], [11, 13]])
def test_removed_file_leaves_no_readings_in_cached_batch(tmp_path, kept_days):
    store = tmp_path / "store"
    IngestedFiles(tmp_path, DAILY_LOGS, store=store)
    kept = {f"flare_{day}.csv": build_daily_log(day) for day in kept_days}
    warm = IngestedFiles(tmp_path, kept, store=store)
    assert warm.rows("flare", *COLUMNS) == IngestedFiles(tmp_path, kept).rows("flare", *COLUMNS)


def test_log_grown_day_by_day_equals_log_read_at_once(tmp_path):
    names = list(DAILY_LOGS)
    for file_count in (1, 2, 3):
        files = {name: DAILY_LOGS[name] for name in names[:file_count]}
        warm = IngestedFiles(tmp_path, files, store=tmp_path / "store")
    assert warm.ingester.logs == IngestedFiles(tmp_path, DAILY_LOGS).ingester.logs
