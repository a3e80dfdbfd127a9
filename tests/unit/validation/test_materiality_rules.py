"""Which anomalies need a review. ER is 1,000 t, so a note has an impact of at most 5 t."""

import datetime as dt

import pytest

from kilnledger.validation import materiality_rules
from kilnledger.validation.anomaly_model import Anomaly, build_findings
from kilnledger.validation.finding_model import Finding, merge_duplicates
from kilnledger.validation.replacements import ExcludeRows, forfeit_days

BOUNDED = (ExcludeRows("raw_material", "a.csv", (2,)),)
UNBOUNDED = forfeit_days([dt.date(2021, 1, 1)])


def build_review(code, impact_tco2e, **fields):
    fields = {"only_if_material": True, "replacement": BOUNDED, **fields}
    return Finding("review", code, f"About {code}.", impact_tco2e=impact_tco2e, **fields)


def list_review_codes(*findings, reduction_tco2e=1000):
    (evaluated,) = materiality_rules.apply_materiality([findings], reduction_tco2e).findings
    assert [finding.code for finding in evaluated] == [finding.code for finding in findings]
    return [finding.code for finding in evaluated if finding.severity == "review"]


@pytest.mark.parametrize(
    ("impact_tco2e", "reduction_tco2e", "expected_codes"),
    [
        (5, 1000, []),
        (5.01, 1000, ["a"]),
        (5, -1000, []),
        (5.01, -1000, ["a"]),
        (None, 1000, ["a"]),
        (0, 1000, []),
        (-100, 1000, []),
        (-100.1, 1000, ["a"]),
        (0.01, 0, ["a"]),
        (0.01, None, ["a"]),
        (-1, None, []),
    ],
)
def test_single_anomaly_severity_follows_impact(impact_tco2e, reduction_tco2e, expected_codes):
    assert list_review_codes(build_review("a", impact_tco2e), reduction_tco2e=reduction_tco2e) == expected_codes


@pytest.mark.parametrize("impact_tco2e", [0, -1])
def test_required_review_with_small_impact_is_kept(impact_tco2e):
    assert list_review_codes(build_review("a", impact_tco2e, only_if_material=False)) == ["a"]


@pytest.mark.parametrize(
    ("impacts", "expected_codes"), [((3, 4, 3), []), ((3, 4, 3.1), ["b"]), ((3, 4, 3.1, -50), ["b"])]
)
def test_immaterial_anomalies_over_one_percent_escalate_largest(impacts, expected_codes):
    assert list_review_codes(*map(build_review, "abcd", impacts, strict=False)) == expected_codes


@pytest.mark.parametrize(
    ("cause", "expected_codes"),
    [
        pytest.param(build_review("cause", 30), ["cause"], id="half_of_effect"),
        pytest.param(build_review("cause", 29), ["cause", "effect"], id="under_half_of_effect"),
        pytest.param(build_review("cause", 60, replacement=()), ["cause", "effect"], id="withholds_nothing"),
        pytest.param(build_review("cause", -200), ["cause", "effect"], id="lowers_reductions"),
        pytest.param(build_review("cause", 1), ["effect"], id="immaterial"),
        pytest.param(build_review("cause", -50), ["effect"], id="immaterial_understatement"),
        pytest.param(Finding("note", "cause", ""), ["effect"], id="note"),
    ],
)
def test_effect_becomes_note_only_if_cause_withholds_enough(cause, expected_codes):
    assert list_review_codes(cause, build_review("effect", 60, caused_by="cause")) == expected_codes


def test_unbounded_effect_of_material_cause_becomes_note():
    effect = build_review("effect", 1000, caused_by="cause", replacement=UNBOUNDED)
    assert list_review_codes(build_review("cause", 100), effect) == ["cause"]


def test_findings_that_cause_each_other_stay_reviews():
    assert list_review_codes(build_review("a", 50, caused_by="b"), build_review("b", 50, caused_by="a")) == ["a", "b"]


def test_declared_cause_explains_dependent_finding():
    assert list_review_codes(build_review("tickets_shared", None), build_review("file_shared", None)) == ["file_shared"]


def test_immaterial_anomaly_reported_three_times_counts_once():
    effects = [build_review(code, 4, caused_by="a") for code in "bc"]
    assert list_review_codes(build_review("a", 4.5), *effects) == []


@pytest.mark.parametrize(("impacts", "severity"), [((4, 4, 4), "note"), ((4, 3, 1), "review")])
def test_period_anomaly_counts_once_and_subperiod_anomalies_are_summed(impacts, severity):
    result = materiality_rules.apply_materiality([[build_review("a", impact)] for impact in impacts], 1000)
    assert [finding.severity for (finding,) in result.findings] == [severity] * 3


@pytest.mark.parametrize(
    ("impacts", "total_tco2e", "is_reviewed"),
    [((3, 3), 6, True), ((3, 1), 4, False), ((6, -6), 6, True), ((-1, -2), -3, False), ((1, None), 1, True)],
)
def test_finding_with_several_instances_sums_impacts(impacts, total_tco2e, is_reviewed):
    (finding,) = build_findings(Anomaly("value_held", impact_tco2e=impact) for impact in impacts)
    assert finding.impact_tco2e == total_tco2e
    assert bool(list_review_codes(finding)) == is_reviewed


def test_merged_finding_omits_replacement_of_instance_that_lowers_reductions():
    lowering = Anomaly("value_held", replacement=(ExcludeRows("fuel", "b.csv", (2,)),), impact_tco2e=-9)
    (finding,) = build_findings([Anomaly("value_held", replacement=BOUNDED, impact_tco2e=9), lowering])
    assert finding.replacement == BOUNDED


def test_findings_with_one_identity_keep_both_replacements():
    (finding,) = merge_duplicates([build_review("a", 9), build_review("a", 8, replacement=UNBOUNDED)])
    assert finding.replacement == (*BOUNDED, *UNBOUNDED)
