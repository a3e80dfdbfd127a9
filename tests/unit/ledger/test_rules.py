"""Worked cases of the ledger's rules."""

import datetime as dt
import random

import pytest

from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ledger import levies, quantities, weighing_similarity
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.ledger.levies import Levies, LevyRates
from kilnledger.pipelines.storage.ledger_replica import Weighing
from kilnledger.pipelines.warehouse.ledger_export import build_ledger_rows
from support.ledger_operations import (
    YEARS,
    apply_issuance,
    apply_recording,
    apply_withdrawal,
    build_project_state,
    refresh_ledger,
)

CDM, ARTICLE_6_4 = LevyRates(0.02), LevyRates(0.05, 0.02)


@pytest.mark.parametrize(
    ("quantity", "rates", "expected"),
    [
        (8384, CDM, (168, 0)),
        (6475, CDM, (129, 0)),
        (6476, CDM, (130, 0)),
        (8384, LevyRates(0), (0, 0)),
        (100, ARTICLE_6_4, (5, 2)),
        (101, ARTICLE_6_4, (6, 3)),
        (101, LevyRates(0, 0.02), (0, 3)),
        (1, ARTICLE_6_4, (1, 0)),
    ],
)
def test_levies_are_whole_credits(quantity, rates, expected):
    assert levies.compute_levies(quantity, rates) == Levies(*expected)


def test_levy_with_several_parts_is_computed_on_total():
    # Each part alone would pay nothing.
    assert [share.adaptation for share in levies.apportion_levies([25, 25, 25, 25], CDM)] == [0, 1, 0, 1]


def test_debt_with_several_parts_is_deducted_from_earliest_first():
    earned = [quantities.EarnedSubperiod(2020, day, day, 100) for day in ("2020-01-01", "2020-01-02")]
    parts = quantities.build_issued_subperiods(earned, CDM, debt_to_pay=130)
    assert [(part["debt_deducted"], part["quantity"]) for part in parts] == [(100, 0), (30, 70)]


@pytest.fixture
def ledger():
    """2019 was issued with 1,000 credits."""
    return apply_issuance(refresh_ledger(None, build_project_state("a", {2019: 1000})), "a", 2019)[0]


def get_owed_and_claimable(ledger, name="a"):
    return ledger.compute_balance(name).owed, ledger.compute_balance(name).claimable


def test_balance_with_gain_and_debt_keeps_both(ledger):
    ledger, _ = apply_issuance(refresh_ledger(ledger, build_project_state("a", {2019: 1000, 2020: 1000})), "a", 2020)
    assert get_owed_and_claimable(refresh_ledger(ledger, build_project_state("a", {2019: 700, 2020: 1200}))) == (
        300,
        200,
    )


def test_reissue_without_changes_pays_no_debt(ledger):
    ledger, _ = apply_issuance(refresh_ledger(ledger, build_project_state("a", {2019: 1000, 2020: 1000})), "a", 2020)
    after, quantity = apply_issuance(
        refresh_ledger(ledger, build_project_state("a", {2019: 1000, 2020: 700})), "a", 2019, unchanged=[2019]
    )
    assert quantity == [1000]
    assert after.entries == ledger.entries


def test_debt_of_blocked_year_after_output_loss_is_kept(ledger):
    ledger = refresh_ledger(
        refresh_ledger(ledger, build_project_state("a", {2019: 700})), build_project_state("a", {2020: 100})
    )
    assert get_owed_and_claimable(ledger) == (300, 0)
    assert len(ledger.compute_balance("a").uncomputable_entries) == 1
    ledger, _ = apply_issuance(ledger, "a", 2020)
    assert get_owed_and_claimable(Ledger(ledger.entries, ledger.projects)) == (200, 0)


@pytest.mark.parametrize(("files", "expected"), [(1000, (0, 0)), (900, (0, 0)), (750, (50, 0)), (1100, (0, 100))])
def test_balance_with_lower_registry_quantity_excludes_refused_credits(ledger, files, expected):
    assert (
        get_owed_and_claimable(
            refresh_ledger(apply_recording(ledger, "a", 2019, 800), build_project_state("a", {2019: files}))
        )
        == expected
    )


def test_revision_after_partial_grant_keeps_registry_decision(ledger):
    ledger = apply_recording(ledger, "a", 2019, 800)
    assert apply_issuance(refresh_ledger(ledger, build_project_state("a", {2019: 1100})), "a", 2019)[1] == [900]
    with pytest.raises(KilnledgerError, match="the registry has issued 800"):
        apply_issuance(refresh_ledger(ledger, build_project_state("a", {2019: 750})), "a", 2019)


def test_claim_rejected_by_registry_pays_no_debt(ledger):
    ledger, _ = apply_issuance(refresh_ledger(ledger, build_project_state("a", {2019: 700, 2020: 1000})), "a", 2020)
    assert get_owed_and_claimable(ledger) == (0, 0)
    assert get_owed_and_claimable(apply_recording(ledger, "a", 2020, 0)) == (300, 0)


def test_withdrawal_with_records_cancels_latest_record_before_claim(ledger):
    ledger, active_rows = apply_recording(apply_recording(ledger, "a", 2019, 800), "a", 2019, 900), []
    for _ in range(4):
        rows = build_ledger_rows(ledger.entries, ())
        active_rows.append([(row["quantity"], row["registry_quantity"]) for row in rows if not row["superseded"]])
        ledger = apply_withdrawal(ledger, "a", 2019) if active_rows[-1] else ledger
    assert active_rows == [[(1000, 900)], [(1000, 800)], [(1000, None)], []]


def test_history_record_corrected_counts_once_without_debt():
    ledger = apply_recording(
        apply_recording(refresh_ledger(None, build_project_state("a", {2019: 700})), "a", 2019, 9000), "a", 2019, 900
    )
    assert get_owed_and_claimable(ledger) == (0, 0)
    assert list(map(ledger.get_issued_quantity, ledger.active_entries)) == [900]
    assert sum(row["change"] for row in build_ledger_rows(apply_withdrawal(ledger, "a", 2019).entries, ())) == 9000


def test_days_issued_twice_in_format_1_are_owed_once(ledger):
    assert get_owed_and_claimable(ledger.with_entry(ledger.entries[0] | {"hash": "again"})) == (1000, 0)


@pytest.mark.parametrize(
    ("others", "names", "expected_text"),
    [
        ([build_project_state("a", {})], ["a"], "directory still exists"),
        ([build_project_state("d", {}, renamed_from=["a"])], ["a"], 'so does the project "d"'),
        ([], ["a", "b"], "both issued for days of"),
    ],
)
def test_renamed_from_with_ambiguous_plant_is_refused(ledger, others, names, expected_text):
    ledger, _ = apply_issuance(
        refresh_ledger(ledger, build_project_state("a", {2019: 1000}), build_project_state("b", {2019: 500})), "b", 2019
    )
    ledger = refresh_ledger(ledger, build_project_state("c", {2019: 900, 2020: 900}, renamed_from=names), *others)
    assert ledger.get_project_entries("c") == []
    with pytest.raises(KilnledgerError, match=expected_text):
        apply_issuance(ledger, "c", 2020)


def test_projects_with_same_reference_conflict_only_on_shared_days():
    first, second = (build_project_state(name, {2019: 100, 2020: 100}, reference="cdm1") for name in "ab")
    ledger, _ = apply_issuance(refresh_ledger(None, first, second), "a", 2019)
    assert [ledger.is_unissued("b", YEARS[year]) for year in (2019, 2020)] == [False, True]


def generate_weighings(seed, masses, rows_per_day=3, days=300):
    draw, start = random.Random(seed), dt.date(2019, 1, 1)
    dates = [str(start + dt.timedelta(day)) for day in range(days) for _ in range(rows_per_day)]
    return [Weighing(date, masses(draw, number), f"{seed}-{number}") for number, date in enumerate(dates)]


MASSES = {
    "to the kilogram": lambda draw, _: round(draw.gauss(26_000, 2000)),
    "to 20 kg": lambda draw, _: 20 * round(draw.gauss(1300, 100)),
    "to the tonne": lambda draw, _: 1000 * round(draw.gauss(26, 2)),
    "two kiln sizes": lambda draw, _: draw.choice((20_000, 25_370)),
    "a weekly routine": lambda _, number: 20_000 + 1230 * (number // 3 % 7),
    "nominal": lambda *_: 20_000,
}


@pytest.mark.parametrize("kind", MASSES)
def test_plant_match_with_unrelated_projects_is_not_found(kind):
    plants = [generate_weighings(seed, MASSES[kind]) for seed in range(6)]
    assert not any(weighing_similarity.is_same_plant(plants[0], other) for other in plants[1:])


@pytest.mark.parametrize("kind", ["to the kilogram", "to 20 kg", "to the tonne"])
def test_plant_match_with_half_of_rows_under_other_tickets_is_found(kind):
    rows = generate_weighings(1, MASSES[kind])
    assert weighing_similarity.is_same_plant([row._replace(ticket="") for row in reversed(rows[::2])], rows)


def test_plant_match_with_identical_rows_requires_at_least_one():
    row = [Weighing("2019-06-30", 1_000_000, "")]
    assert weighing_similarity.is_same_plant(row, row)
    assert not weighing_similarity.is_same_plant([], [])


def build_monthly_weighings(tonnes, first_ticket=1):
    return [Weighing(f"2019-{n + 1:02}-28", mass * 1000, str(first_ticket + n)) for n, mass in enumerate(tonnes)]


@pytest.mark.parametrize(
    ("ours", "theirs", "is_one_plant"),
    [
        pytest.param(
            build_monthly_weighings([10, 11, 12]), build_monthly_weighings([10, 11, 12], 500), True, id="new tickets"
        ),
        pytest.param(
            build_monthly_weighings([10, 11, 12, 10]),
            build_monthly_weighings([10, 11, 12, 13]),
            True,
            id="one mass corrected",
        ),
        pytest.param(
            build_monthly_weighings([25] * 12),
            build_monthly_weighings([25] * 12)[::2],
            True,
            id="nominal masses, split",
        ),
        pytest.param(
            build_monthly_weighings([25] * 12),
            build_monthly_weighings([25] * 12, 12),
            False,
            id="nominal masses, counters that cross",
        ),
    ],
)
def test_plant_match_with_shared_tickets_or_masses_is_found(ours, theirs, is_one_plant):
    assert weighing_similarity.is_same_plant(ours, theirs) == is_one_plant
