"""Accessors for a year's findings and subperiods."""

import datetime as dt

from support.plant import Year


def list_review_codes(year):
    """Each code once for every finding to review, so that two findings for one cause show."""
    return sorted(f["code"] for f in year.record["findings"] if f["severity"] == "review")


def get_impact_tco2e(year, code):
    return sorted(f["tonnes_at_stake"] for f in year.record["findings"] if f["code"] == code)


def list_subperiods(year):
    return [Year(part) for part in year.record.get("parts") or [year.record]]


def list_days_from(first, count):
    return [str(dt.date.fromisoformat(first) + dt.timedelta(n)) for n in range(count)]
