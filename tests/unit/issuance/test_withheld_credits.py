"""Withholding in issuances and packs.

The synthetic plant earns 14,258 credits a year. Without a calibration log, 2% of that is withheld: 14,258.079 × 0.98
is 13,972.9.
"""

import datetime as dt
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.issuing import build_period_ends, create_monthly_biomass_plant, issue_period, read_project_ledger
from support.packs import build_credits_edit, build_json_edit, repack_members, set_figure, verify_in_process
from support.plant import Plant
from support.processes import ROOT

FULL, ISSUABLE, WITHHELD = 14_258, 13_972, 286
PACK = "issued/boiler/2020/boiler-2020-r1.zip"


def create_uncalibrated_plant(portfolio):
    project = create_monthly_biomass_plant(portfolio)
    del project.files["calibrations.csv"]
    return project


def confirm_findings(project, year, code):
    (preview,) = api.check(project.portfolio, projects=[project.name])
    finding_ids = [finding["finding_id"] for finding in preview.years[year]["findings"] if finding["code"] == code]
    api.resolve(project.portfolio, project.name, finding_ids, "confirm", reason="Checked", by="A. Operator")


def compute_balance(project):
    return Ledger.from_state(State.load(ObjectStore(project.out))).compute_balance(project.name)


@pytest.fixture(scope="module")
def accepted(tmp_path_factory):
    """The plant, with 2020 issued despite its finding."""
    project = create_uncalibrated_plant(tmp_path_factory.mktemp("accepted")).write()
    api.issue(project.portfolio, "boiler", 2020, accept_all="Seen")
    return project


@pytest.fixture(scope="module")
def confirmed(accepted, tmp_path_factory):
    """A copy of `accepted`, after the finding has been confirmed and the pipeline has run."""
    portfolio = shutil.copytree(accepted.portfolio, tmp_path_factory.mktemp("confirmed") / "portfolio")
    project = create_uncalibrated_plant(portfolio)
    confirm_findings(project, 2020, "calibration_log_missing")
    api.run(portfolio, reports=False)
    return project


@pytest.fixture(scope="module")
def revision(confirmed, tmp_path_factory):
    portfolio = shutil.copytree(confirmed.portfolio, tmp_path_factory.mktemp("revised") / "portfolio")
    return api.issue(portfolio, "boiler", 2020)


@pytest.mark.parametrize(("column", "expected"), [("quantity", ISSUABLE), ("withheld_credits", WITHHELD)])
def test_ledger_with_accepted_finding_lists_withheld_credits(accepted, column, expected):
    assert [int(row[column]) for row in read_project_ledger(accepted)] == [expected]


def test_pack_with_withheld_credits_verifies(accepted):
    assert verify_in_process(accepted.out / PACK).differences == []


def test_balance_after_confirmation_has_withheld_credits_claimable(confirmed):
    assert compute_balance(confirmed).claimable == WITHHELD


def test_issued_year_after_confirmation_is_not_restated(confirmed):
    assert confirmed.query("select count(*) from restatements") == [(0,)]


def test_revision_after_confirmation_needs_no_acceptance(revision):
    assert revision.credits == FULL


def test_verify_with_confirmation_prints_tonnes_and_author(revision):
    verification = verify_in_process(revision.pack)
    assert verification.ok
    (line,) = (note for note in verification.notes if note.startswith("Confirmed"))
    assert "285.2 tCO2e" in line
    assert "A. Operator" in line


def remove_withholding(terms, result):
    set_figure(result, "withheld_credits", 0)
    terms["withheld_credits"] = terms["parts"][0]["withheld_credits"] = 0
    terms["on_trust"] = [f"figures.{name}" for name in result["figures"]] + ["findings.calibration_log_missing"]


def claim_release_0_3_0(terms, result):
    terms["format"] = terms["rules_version"] = result["format"] = 3


def forge_pack(project, directory, credits, *edits):
    changes = map(build_json_edit, (remove_withholding, *edits))
    return verify_in_process(repack_members(project.out / PACK, directory, build_credits_edit(credits), *changes))


def test_pack_edited_to_release_withheld_credits_fails(accepted, tmp_path):
    assert forge_pack(accepted, tmp_path, FULL).unsupported_credits == WITHHELD


def test_pack_claiming_earlier_release_reports_credits_at_risk(accepted, tmp_path):
    assert forge_pack(accepted, tmp_path, FULL, claim_release_0_3_0).at_risk_credits == WITHHELD


def test_pack_claiming_earlier_release_above_credits_before_withholding_fails(accepted, tmp_path):
    assert forge_pack(accepted, tmp_path, FULL + 1, claim_release_0_3_0).unsupported_credits == 1


@pytest.mark.system
def test_pack_with_unknown_deficit_verifies(tmp_path):
    project = create_monthly_biomass_plant(tmp_path, years=(2019, 2020, 2021))
    project.files["biomass_2019.csv"] += "2019-12-20,X,#VALUE!\n"
    project.write()
    issued = api.issue(tmp_path, "boiler", 2020, accept_all="Seen")
    assert issued.withheld_credits == FULL
    assert verify_in_process(issued.pack).differences == []


@pytest.mark.system
def test_pack_with_inherited_deficit_verifies(tmp_path):
    """2020 earns 100.6 tCO2e before its leakage of 100, so that 2% less wood would leave a deficit."""
    plant = Plant(tmp_path, days=["2020-06-01", "2021-06-01"]).unlogged()
    plant.set({"crediting_start": dt.date(2020, 1, 1), "crediting_end": dt.date(2021, 12, 31)})
    del plant.files["calibrations.csv"]
    issued = issue_period(plant.set({"years.2020.leakage_tco2e": 100}), 2021, accept_all="Seen")
    assert "deficit_withheld" in [acceptance["code"] for acceptance in issued.accepted]
    assert issued.withheld_credits > 0
    assert verify_in_process(issued.pack).differences == []


@pytest.mark.system
def test_unknown_deficit_confirmed_once_releases_later_years(tmp_path):
    project = create_monthly_biomass_plant(tmp_path, years=(2019, 2020, 2021))
    project.files["biomass_2019.csv"] += "2019-12-20,X,#VALUE!\n"
    confirm_findings(project.write(), 2020, "deficit_unknown")
    issued = api.issue(tmp_path, "boiler", 2021)
    assert issued.credits == FULL
    assert any("14,258.1 tCO2e" in note for note in verify_in_process(issued.pack).notes)


@pytest.mark.system
def test_pack_with_shared_records_verifies_without_other_project(tmp_path):
    for project_id in "ab":
        create_monthly_biomass_plant(tmp_path, project_id).set(build_period_ends("2021-12-31")).write()
    api.run(tmp_path, reports=False)
    issued = api.issue(tmp_path, "a", "2021-12-31", accept_all="Seen")
    assert issued.withheld_credits == 2 * FULL
    assert verify_in_process(issued.pack).differences == []


@pytest.mark.system
def test_issued_credits_after_confirmation_is_removed_are_at_risk_but_no_debt(revision, tmp_path):
    project = create_uncalibrated_plant(shutil.copytree(revision.pack.parents[4], tmp_path / "portfolio"))
    (project.portfolio / "projects/boiler/resolutions.toml").unlink()
    api.run(project.portfolio, reports=False)
    assert compute_balance(project).at_risk == WITHHELD
    assert compute_balance(project).owed == 0


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """A plant without a calibration log whose 2020 release 0.3.0 issued, after a run of this release."""
    directory = tmp_path_factory.mktemp("upgraded")
    shutil.unpack_archive(ROOT / "tests/formats/format-3.zip", directory)
    api.run(directory / "history", reports=False)
    return create_uncalibrated_plant(directory / "history")


def test_earlier_issuance_with_new_finding_is_not_restated(upgraded):
    assert upgraded.query("select count(*) from restatements where year = 2020") == [(0,)]


def test_earlier_issuance_with_new_finding_is_at_risk_but_no_debt(upgraded):
    balance = compute_balance(upgraded)
    assert balance.owed == 0
    assert balance.at_risk == 14_200 - ISSUABLE


def test_earlier_issuance_with_new_finding_is_not_revised(upgraded):
    assert not api.issue(upgraded.portfolio, "boiler", 2020).new


@pytest.mark.system
def test_verify_of_earlier_pack_prints_withheld_credits_last(upgraded, capsys):
    assert main(["verify", str(upgraded.out / PACK)]) == 0
    assert f"withhold {WITHHELD} " in capsys.readouterr().out.splitlines()[-1]
