"""A finding's id depends on its code, its period and its subject, and on nothing else."""

import dataclasses
import json

import pytest

from kilnledger.pipelines.storage.finding_ids import assign_finding_ids
from kilnledger.pipelines.storage.period_results import merge_findings, serialize_findings, serialize_with_ids
from kilnledger.validation.anomaly_model import Anomaly, build_findings
from kilnledger.validation.finding_model import Finding
from support.plant import Plant, create_biomass_plant

GAP = Finding("review", "flare_gaps", "Silent", "exports/flare.csv", 5, impact_tco2e=9, context={"flare_id": "F1"})


def get_id(finding, first_day="2021-01-01"):
    return serialize_with_ids([finding], first_day)[0]["finding_id"]


def test_finding_id_of_known_finding_is_pinned():
    # Ids are stored in ledgers, so a change to their derivation needs a migration.
    assert get_id(GAP) == "639acc19f3"


@pytest.mark.parametrize(
    "change",
    [
        {"message": "Other"},
        {"impact_tco2e": 1},
        {"severity": "note"},
        {"line": 6},
        {"context": {"flare_id": "F1", "value": 7}},
    ],
)
def test_finding_id_with_same_subject_is_unchanged(change):
    assert get_id(dataclasses.replace(GAP, **change)) == get_id(GAP)


@pytest.mark.parametrize("change", [{"code": "flare_unmetered"}, {"file": "b.csv"}, {"context": {"flare_id": "F2"}}])
def test_finding_id_with_other_subject_differs(change):
    assert get_id(dataclasses.replace(GAP, **change)) != get_id(GAP)


def test_finding_id_in_other_period_differs():
    assert get_id(GAP, "2022-01-01") != get_id(GAP)


def test_findings_with_one_identity_are_merged_with_both_messages():
    (finding,) = serialize_with_ids([GAP, GAP, dataclasses.replace(GAP, message="Other")])
    assert finding["message"] == "Silent Other"


def test_finding_id_with_shared_subject_does_not_pass_to_next_finding():
    first, second, third = (dataclasses.replace(GAP, line=line) for line in (5, 6, 7))
    ids_before = {finding["line"]: finding["finding_id"] for finding in serialize_with_ids([first, second, third])}
    ids_after = {finding["line"]: finding["finding_id"] for finding in serialize_with_ids([second, third])}
    assert len(set(ids_before.values())) == 3
    assert ids_after == {6: ids_before[6], 7: ids_before[7]}


def test_finding_repeated_by_parts_of_one_period_is_merged():
    first, second = serialize_findings([GAP]), serialize_findings([GAP])
    assign_finding_ids([("2021-01-01", first), ("2022-01-01", second)])
    assert [finding["finding_id"] for finding in merge_findings([*first, *second])] == [get_id(GAP)]


@pytest.mark.parametrize(("severity", "expected_count"), [("review", 2), ("note", 1)])
def test_finding_repeated_by_two_periods_is_kept_for_each_if_review(severity, expected_count):
    finding = dataclasses.replace(GAP, severity=severity)
    findings = [*serialize_with_ids([finding], "2021-01-01"), *serialize_with_ids([finding], "2021-07-01")]
    assert len(merge_findings(findings)) == expected_count


def test_finding_id_of_several_instances_with_moved_tonnes_is_unchanged():
    def get_joint_id(tonnes_by_file):
        (finding,) = build_findings(
            Anomaly("masses_repeated", file=file, impact_tco2e=tonnes) for file, tonnes in tonnes_by_file.items()
        )
        return get_id(finding)

    assert get_joint_id({"a.csv": 1, "b.csv": 2}) == get_joint_id({"b.csv": 1, "a.csv": 2})


def test_finding_id_with_later_years_and_year_selection_is_unchanged(tmp_path):
    no_evidence = {"years.2021.baseline_evidence": None}
    query = "select finding_id from findings where year = 2021 and code = 'baseline_evidence_missing'"
    alone = create_biomass_plant(tmp_path / "alone").set(no_evidence)
    alone.run()
    longer = create_biomass_plant(tmp_path / "longer", years=(2021, 2022)).set(no_evidence)
    longer.run(years=[2021])
    (expected_row,) = alone.query(query)
    assert longer.query(query) == [expected_row]


def test_warehouse_finding_of_failed_check_has_context_of_its_measure(tmp_path):
    plant = Plant(tmp_path).log("03-01 06:00", "03-01 12:00", None)
    plant.run()
    ((context,),) = plant.query("select context from findings where code = 'flare_gaps'")
    assert json.loads(context) == {"flare_id": "flare", "value": 12.5}
