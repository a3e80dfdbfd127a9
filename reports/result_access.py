"""Accessors for a stored result, shared by the report, the workbook and `explain`."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from kilnledger.validation.schemas.results.public_result import Figure, PublicResult
from kilnledger.validation.schemas.results.report_input import Report
from kilnledger.validation.schemas.results.study_result import Study

if TYPE_CHECKING:
    import polars as pl

SubperiodTables = Mapping[str, "pl.DataFrame"]
"""The intermediate tables of one subperiod, by name."""


def get_subperiods(report: Report) -> Sequence[PublicResult]:
    """Return the subperiods of `report`, or `report` itself if it is not split."""
    return report.get("parts") or [report]


def format_period_dates(period_result: PublicResult) -> str:
    """Format the first and last day of `period_result`."""
    return f"{period_result['period_start']} to {period_result['period_end']}"


def is_monitoring_period(report: Report) -> bool:
    """Return whether `report` covers a monitoring period rather than a year."""
    return not report.get("key", "0").isdecimal()


def get_period_label(report: Report) -> str:
    """Return "period" or "year", for use in text about `report`."""
    return "period" if is_monitoring_period(report) else "year"


def is_included_in_total(report: Report, subperiod: PublicResult, name: str) -> bool:
    """Return whether the figure `name` of `subperiod` is included in the total of `report`.

    While `report` is provisional, only subperiods whose monitoring period has ended contribute credits.
    """
    if name not in subperiod["figures"]:
        return False
    needs_period_end = subperiod["figures"][name]["topic"] == "credits" and report["status"] == "provisional"
    return not needs_period_end or bool(subperiod["period_ended"])


def find_source_study(subperiod: PublicResult, figure: Figure) -> Study | None:
    """Return the kiln trial that `figure` comes from, or None."""
    if figure["origin"] != "study":
        return None
    role = "baseline" if figure["name"] == "baseline_t_per_t" else "kilns"
    source = (figure["source"] or "").rpartition(",")[0]
    for study in subperiod["details"].get("studies", ()):
        if source == f"Study {study['name']}" and study["role"] == role:
            return study
    return None


def get_figure_value(figures: Mapping[str, Figure], name: str) -> float | None:
    """Return the value of the figure `name`, or None if it is absent."""
    return figures[name]["value"] if name in figures else None


def build_study_file_stem(report: Report, study: Study) -> str:
    """Return the file stem of the report of `study`. Its name is user input, so only a-z and 0-9 are kept."""
    number = report["details"]["studies"].index(study) + 1
    return f"study-{number}-{re.sub('[^a-z0-9]+', '-', study['name'].lower())[:40]}".strip("-")


def describe_figure_source(subperiod: PublicResult, figure: Figure) -> str:
    """Return the source text of `figure`, or a caveat if it is a deficit that is not fully known."""
    if figure["name"] == "deficit_in_tco2e" and any(
        finding["code"] == "deficit_unknown" for finding in subperiod["findings"]
    ):
        return "As far as the years that have figures show; see the finding deficit_unknown"
    return figure["source"] or ""
