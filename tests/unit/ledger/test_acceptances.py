"""An acceptance survives a rewording, and covers no different or larger finding."""

import dataclasses
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.ledger.acceptances import is_finding_covered
from kilnledger.pipelines.storage import period_results
from support.format_3_accepted import build_plant
from support.plant import create_biomass_plant
from support.processes import ROOT

GAP = {"code": "flare_gaps", "message": "Reworded", "file": None, "line": None, "tonnes_at_stake": 50.0}
TODAY = GAP | {"finding_id": "a", "context": {"flare_id": "F1", "value": 6.6}}
WITHOUT_ID = GAP | {"message": "The log of F1 is silent for 6.6% of the time."}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"message": "Other words"}, True),
        ({"tonnes_at_stake": 40.0}, True),
        ({"finding_id": "b", "context": {"flare_id": "F2"}, "tonnes_at_stake": 40.0}, False),
        ({"finding_id": "b", "context": {"flare_id": "F"}, "tonnes_at_stake": 40.0}, False),
        ({"finding_id": "b", "code": "flare_unmetered"}, False),
        ({"finding_id": "b", "file": "exports/flare.csv"}, False),
    ],
)
@pytest.mark.parametrize("issued", [TODAY, WITHOUT_ID], ids=["with_id", "without_id"])
def test_coverage_with_changed_finding_requires_same_subject(issued, change, expected):
    assert is_finding_covered(issued, TODAY | change) == expected


@pytest.mark.parametrize("impact_tco2e", [50.1, None])
@pytest.mark.parametrize(("issued", "expected"), [(TODAY, False), (WITHOUT_ID, True)])
def test_coverage_with_larger_impact_holds_only_for_earlier_format(issued, impact_tco2e, expected):
    assert is_finding_covered(issued, TODAY | {"tonnes_at_stake": impact_tco2e}) == expected


@pytest.mark.parametrize(("row_count", "expected"), [(2, True), (20, False)])
@pytest.mark.parametrize("stored", [{"finding_id": "a", "context": {"row_count": 2}}, {"message": "2 rows in 2021"}])
def test_covers_without_tonnes_requires_same_row_count(stored, row_count, expected):
    finding = TODAY | {"tonnes_at_stake": None, "context": {"row_count": row_count}}
    assert is_finding_covered(GAP | {"tonnes_at_stake": None} | stored, finding) == expected


def test_issue_with_unknown_accepted_code_warns(tmp_path):
    create_biomass_plant(tmp_path).write()
    (warning,) = api.issue(tmp_path, "boiler", 2021, accept={"flare_gapps": "Seen"}, dry_run=True).warnings
    assert "flare_gapps" in warning


@pytest.fixture
def reworded_plant(tmp_path, monkeypatch):
    """The plant that release 0.3.0 issued, under a release that rewords every message."""
    serialize = period_results._serialize_finding
    monkeypatch.setattr(
        period_results, "_serialize_finding", lambda finding: serialize(dataclasses.replace(finding, message="New"))
    )
    shutil.unpack_archive(ROOT / "tests/formats/format-3-accepted.zip", tmp_path)
    return build_plant(tmp_path)


def test_run_of_format_3_output_with_reworded_messages_restates_nothing(reworded_plant):
    reworded_plant.run()
    assert reworded_plant.query("select count(*) from restatements") == [(0,)]


def test_revision_of_format_3_issuance_with_reworded_messages_keeps_acceptances(reworded_plant):
    reworded_plant.set({"electricity.co2_t_per_mwh": 0.6}).write()
    issued = api.issue(reworded_plant.portfolio, "plant", 2021, dry_run=True)
    assert {(acceptance["code"], acceptance["message"], acceptance["reason"]) for acceptance in issued.accepted} == {
        (code, "New", "Seen on site") for code in ("flare_gaps", "declaration_missing", "baseline_evidence_missing")
    }


def test_revision_of_format_3_issuance_with_other_declarations_needs_new_reason(reworded_plant):
    reworded_plant.config["declarations"].popitem()
    reworded_plant.write()
    issued = api.issue(reworded_plant.portfolio, "plant", 2021, dry_run=True)
    assert [acceptance["code"] for acceptance in issued.accepted] == ["flare_gaps", "baseline_evidence_missing"]
