"""Issuing and verifying in the test's own process."""

import csv
import datetime as dt

from kilnledger.pipelines import api
from kilnledger.pipelines.storage.period_results import is_open_review
from support.plant import create_biomass_plant, join_lines

PER_TONNE = 1.1805
"""ER of a tonne in the boiler: 1.2936 less 0.1131."""


def create_monthly_biomass_plant(portfolio, name="boiler", years=(2020, 2021)):
    """A weighing on the 15th of each month, of 1,001 t to 1,012 t: 12,078 t a year.

    They rise through the year, but each year has its own order within the first three quarters.
    """
    project = create_biomass_plant(portfolio, name, years)
    for year in years:
        masses = [1001 + n // 3 * 3 + (n + year * (n < 9)) % 3 for n in range(12)]
        rows = (f"{year}-{month:02}-15,{year}-{month},{mass}" for month, mass in enumerate(masses, 1))
        project.files[f"biomass_{year}.csv"] = join_lines("date,ticket,mass_t", *rows)
    del project.files["biomass.csv"]
    return project


def build_period_ends(*days):
    return {"period_ends": [dt.date.fromisoformat(day) for day in days]}


def issue_period(project, when, **options):
    return api.issue(project.write().portfolio, project.name, when, **options)


def read_project_ledger(project, **options):
    return list(csv.DictReader(api.ledger(project.portfolio, **options).splitlines()))


def confirm_open_findings(portfolio, project_id, period_key):
    """Confirm every open review that the current files give for one year or period."""
    (preview,) = (preview for preview in api.check(portfolio) if preview.project_id == project_id)
    findings = (preview.years | preview.periods)[period_key]["findings"]
    finding_ids = [finding["finding_id"] for finding in findings if is_open_review(finding)]
    if finding_ids:
        api.resolve(portfolio, project_id, finding_ids, "confirm", reason="Checked", by="A. Operator")
