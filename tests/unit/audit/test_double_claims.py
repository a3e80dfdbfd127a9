"""No two packs in one `verify` call may claim the same plant and day."""

import pytest

from kilnledger.pipelines import api
from support.issuing import build_period_ends, issue_period
from support.packs import build_field_edit, build_format_downgrade, repack_members, verify_in_process
from support.plant import create_biomass_plant, join_lines


def create_project(portfolio, name, mass_t):
    project = create_biomass_plant(portfolio, name)
    project.files["biomass.csv"] = join_lines("date,ticket,mass_t", f"2021-06-01,boiler-2021,{mass_t}")
    return project


def list_double_claims(*packs):
    verification = verify_in_process(*packs)
    differences = [line for checked in (verification, *verification.others) for line in checked.differences]
    return [line for line in differences if "both claim" in line]


@pytest.fixture(scope="module")
def revisions(tmp_path_factory):
    portfolio = tmp_path_factory.mktemp("revisions")
    return [issue_period(create_project(portfolio, "boiler", mass_t), 2021).pack for mass_t in (9_000, 9_500)]


def test_verify_two_first_revisions_fails(boiler_pack, revisions):
    assert not verify_in_process(boiler_pack, revisions[0]).ok


def test_verify_revision_with_replaced_pack_passes(revisions):
    assert verify_in_process(revisions[1], revisions[0]).ok


def test_verify_revision_with_pack_of_another_ledger_fails(boiler_pack, revisions):
    assert list_double_claims(boiler_pack, revisions[1])


@pytest.mark.parametrize(("revision", "is_double_claim"), [(1, True), (2, False)])
def test_verify_packs_of_earlier_format_compares_revision_numbers(revisions, tmp_path, revision, is_double_claim):
    (tmp_path / "second").mkdir()
    first = repack_members(revisions[0], tmp_path, build_format_downgrade(2))
    second = repack_members(
        revisions[1], tmp_path / "second", build_format_downgrade(2), build_field_edit(revision=revision, superseded=[])
    )
    assert bool(list_double_claims(second, first)) == is_double_claim


@pytest.mark.parametrize(
    ("mass_t", "settings", "is_double_claim"),
    [(10_000, {}, True), (7_000, {"renamed_from": ["boiler"]}, True), (7_000, {}, False)],
    ids=["same weighings", "renamed", "another plant"],
)
def test_verify_pack_of_another_project_id_matches_plant(boiler_pack, tmp_path, mass_t, settings, is_double_claim):
    other = issue_period(create_project(tmp_path, "other", mass_t).set(settings), 2021).pack
    assert bool(list_double_claims(other, boiler_pack)) == is_double_claim


@pytest.mark.system
def test_verify_packs_with_same_registry_reference_fails(tmp_path):
    registry = {"registry.reference": "CDM 1234"}
    first = issue_period(create_project(tmp_path / "a", "first", 7_000).set(registry), 2021).pack
    second = issue_period(create_project(tmp_path / "b", "second", 8_000).set(registry), 2021).pack
    assert list_double_claims(first, second)


@pytest.mark.system
def test_verify_reissue_of_other_days_after_withdrawal_passes(tmp_path):
    project = create_biomass_plant(tmp_path)
    withdrawn = issue_period(project, 2021).pack
    api.withdraw(tmp_path, "boiler", 2021, reason="Synthetic")
    reissued = issue_period(project.set(build_period_ends("2021-06-30")), "2021-06-30", accept_all="Synthetic").pack
    assert verify_in_process(reissued, withdrawn).ok
