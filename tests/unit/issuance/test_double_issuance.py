"""No day is issued twice, and what was issued too generously is paid back. A whole year of the boiler earns 14,258."""

import datetime as dt
import json
import shutil
from types import SimpleNamespace

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from support.issuing import build_period_ends, create_monthly_biomass_plant, issue_period, read_project_ledger
from support.packs import verify_in_process
from support.plant import build_calibration_log, join_lines

ACCEPT_ALL = {"accept_all": "Anyway"}


@pytest.mark.system
def test_project_renamed_or_copied_is_same_plant(tmp_path):
    first = create_monthly_biomass_plant(tmp_path)
    digest = issue_period(first, 2020).digest
    shutil.rmtree(first.directory)
    renamed = create_monthly_biomass_plant(tmp_path, "renamed")
    # The same weighings, saved backwards and under other tickets.
    header, *rows = renamed.files["biomass_2020.csv"].replace(",2020-", ",T").splitlines()
    renamed.files["biomass_2020.csv"] = join_lines(header, *reversed(rows))
    with pytest.raises(
        KilnledgerError, match=f'boiler 2020, revision 1.*{digest[:12]}.*same dates and masses.*"boiler"'
    ):
        issue_period(renamed, 2020, **ACCEPT_ALL)
    assert issue_period(renamed.set({"renamed_from": ["boiler"]}), 2020, **ACCEPT_ALL).revision == 2
    assert [(row["project"], row["quantity"]) for row in read_project_ledger(renamed)] == [("renamed", "14258")]
    renamed.run()
    assert renamed.query("select distinct project_id from emission_reductions") == [("renamed",)]


@pytest.mark.system
def test_plants_with_nominal_masses_match_only_by_reference(tmp_path):
    first, other = (create_monthly_biomass_plant(tmp_path, name, (2020,)) for name in ("one", "other"))
    for project in (first, other):
        rows = (f"2020-03-{day:02},{project.name}{day},{20 + day % 2 * 5}" for day in range(1, 31))
        project.files["biomass_2020.csv"] = join_lines("date,ticket,mass_t", *rows)
    issue_period(first.set({"registry.reference": "CDM 1051"}), 2020)
    with pytest.raises(KilnledgerError, match="registry reference"):
        issue_period(other.set({"registry.reference": "cdm-1051"}), 2020, **ACCEPT_ALL)
    assert issue_period(other.set({"registry.reference": "CDM 1052"}), 2020).new


@pytest.mark.system
def test_issue_with_changed_boundaries_requires_withdrawal(tmp_path):
    project = create_monthly_biomass_plant(tmp_path)
    first = issue_period(project, 2020)
    with pytest.raises(KilnledgerError, match="kilnledger withdraw PORTFOLIO boiler 2020"):
        issue_period(project.set({"year_starts": "03-01"}), 2020, **ACCEPT_ALL)
    project.set({"year_starts": None, **build_period_ends("2020-06-30", "2021-03-31")})
    with pytest.raises(UsageError, match="2020-06-30, for 2020-01-01 to 2020-06-30\n  2021-03-31"):
        issue_period(project, 2020)
    with pytest.raises(KilnledgerError, match="no day is issued twice"):
        issue_period(project, "2021-03-31", **ACCEPT_ALL)
    assert api.withdraw(project.portfolio, "boiler", 2020, reason="Redrawn", by="Operator").credits == 14_258
    period = issue_period(project, dt.date(2021, 3, 31), by="=Operator", reason="Second period")
    # July to December is 6,057 t, and January to March 3,006 t.
    assert period.credits == 7150 + 3548
    assert first.pack.exists()
    assert verify_in_process(period.pack).differences == []
    shown = ("vintage", "calendar_year", "first_day", "quantity", "change", "superseded", "kind", "issued_by")
    assert [tuple(row[key] for key in shown) for row in read_project_ledger(project, all_revisions=True)] == [
        ("2020", "2020", "2020-01-01", "14258", "14258", "True", "issuance", "none given"),
        ("2020", "2020", "2020-01-01", "0", "-14258", "True", "withdrawal", "Operator"),
        ("2020", "2020", "2020-07-01", "7150", "7150", "False", "issuance", "'=Operator"),
        ("2021", "2021", "2021-01-01", "3548", "3548", "False", "issuance", "'=Operator"),
    ]
    project.files["biomass_2020.csv"] = project.files["biomass_2020.csv"].replace(",1012", ",12")
    project.run()
    assert project.query("select credits from vintages order by first_day") == [(7107,), (7150,), (3548,), (10709,)]
    assert project.query("select issued_credits, credits from restatements") == [(10_698, 5969 + 3548)]
    assert api.diff(project.portfolio, "boiler", "2021-03-31").causes == [
        ("exports/biomass_2020.csv changed", pytest.approx(-1180.5))
    ]


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    """Issue 2019 and 2020, move 1,000 t from 2019 to 2020, and issue 2021."""
    project = create_monthly_biomass_plant(tmp_path_factory.mktemp("corrected"), years=(2019, 2020, 2021))
    project.set({"registry.rules": "article-6.4"})
    first, second = issue_period(project, 2019), issue_period(project, 2020)
    project.run(reports=True)
    unissued_result = json.loads((project.out / "reports/boiler/2021/result.json").read_bytes())
    # 2019 now earns 13,077.
    project.files["biomass_2019.csv"] = project.files["biomass_2019.csv"].replace(",1012", ",12")
    project.files["biomass_2020.csv"] = project.files["biomass_2020.csv"].replace(",1012", ",2012")
    third = issue_period(project, 2021)
    return SimpleNamespace(project=project, first=first, second=second, third=third, unissued_result=unissued_result)


@pytest.fixture(scope="module")
def revisions(corrected, tmp_path_factory):
    """Issue 2019 and then 2021 again in a copy of the corrected portfolio, and return the revisions by year."""
    portfolio = shutil.copytree(corrected.project.portfolio, tmp_path_factory.mktemp("revised") / "portfolio")
    return {year: api.issue(portfolio, "boiler", year) for year in (2019, 2021)}


@pytest.mark.system
def test_result_of_unissued_year_accumulates_earlier_issuances(corrected):
    assert [(row["digest"], row["total_quantity"]) for row in corrected.unissued_result["cumulative"]] == [
        (corrected.first.digest, 14_258),
        (corrected.second.digest, 28_516),
    ]


@pytest.mark.system
def test_issuance_after_corrections_deducts_debt_without_offsetting_gain(corrected):
    assert corrected.third.credits == 13_077
    assert read_project_ledger(corrected.project)[-1]["debt_deducted"] == "1181"
    assert "1,181" in (corrected.project.out / "reports/boiler/2021/report.html").read_text("utf-8")


@pytest.mark.system
def test_levies_after_debt_deduction_apply_to_remaining_credits(corrected):
    row = read_project_ledger(corrected.project)[-1]
    assert row["adaptation_share"] == "654"
    assert row["mitigation_share"] == "262"


@pytest.mark.system
def test_verify_without_earlier_packs_notes_deduction_and_unverified_digest(corrected):
    verification = verify_in_process(corrected.third.pack)
    assert verification.ok
    assert "14,258 credits − 1,181 deducted = 13,077 issued." in " ".join(verification.notes)
    assert corrected.first.digest in " ".join(verification.notes)


@pytest.mark.system
def test_verify_with_earlier_packs_notes_no_unverified_digest(corrected):
    verification = verify_in_process(corrected.third.pack, corrected.first.pack, corrected.second.pack)
    assert verification.ok
    assert corrected.first.digest not in " ".join(verification.notes)


@pytest.mark.system
def test_revisions_after_corrections_remove_debt_and_refund_deduction(revisions):
    assert revisions[2019].credits == 13_077
    assert revisions[2021].credits == 14_258


@pytest.mark.system
def test_verify_with_later_revision_leaves_referenced_pack_unverified(corrected, revisions):
    assert corrected.first.digest in " ".join(verify_in_process(corrected.second.pack, revisions[2019].pack).notes)


@pytest.mark.system
def test_verify_with_earlier_pack_of_another_ledger_fails(corrected, tmp_path):
    foreign_pack = issue_period(create_monthly_biomass_plant(tmp_path, years=(2019,)), 2019).pack
    differences = verify_in_process(corrected.second.pack, foreign_pack).differences
    assert "is not the one that this pack names" in differences[0]


@pytest.mark.system
def test_issued_year_uncomputable_gives_debt_unknown(tmp_path):
    project = create_monthly_biomass_plant(tmp_path)
    issue_period(project, 2020)
    project.set({"crediting_start": dt.date(2021, 1, 1), "years.2020": None})
    del project.files["biomass_2020.csv"]
    with pytest.raises(KilnledgerError, match=r"debt_unknown \(impact 14,258.0 tCO2e\)"):
        issue_period(project, 2021)
    assert project.query("select status from emission_reductions where year = 2021") == [("review",)]


def test_ended_period_in_unfinished_year_is_issued(tmp_path):
    start = dt.date.today() - dt.timedelta(60)
    if start.strftime("%m-%d") == "02-29":
        start -= dt.timedelta(1)
    end, later = start + dt.timedelta(20), start + dt.timedelta(300)
    project = create_monthly_biomass_plant(tmp_path, years=(start.year,))
    project.files = {
        "biomass.csv": join_lines("date,mass_t", f"{start},1000", f"{end + dt.timedelta(5)},1000"),
        "calibrations.csv": build_calibration_log("biomass,mass_t", start.year, dt.date.today().year),
    }
    settings = {"crediting_start": start, "crediting_end": later, "year_starts": f"{start:%m-%d}"}
    assert issue_period(project.set(settings | {"period_ends": [end]}), end).credits == 1180
    assert project.query("select status, credits from emission_reductions") == [("provisional", 1180)]
    with pytest.raises(KilnledgerError, match="once it has ended"):
        issue_period(project, later, **ACCEPT_ALL)
