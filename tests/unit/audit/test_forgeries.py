"""A forger edits every copy of a number and rewrites the hashes. No claim may pass for more than the files support."""

import pytest

from kilnledger.pipelines.audit import integrity, pack_verification
from kilnledger.pipelines.audit.pack_archive import Pack
from support.issuing import create_monthly_biomass_plant, issue_period
from support.packs import (
    build_credits_edit,
    build_field_edit,
    build_format_downgrade,
    build_json_edit,
    build_replacement_edit,
    read_pack_members,
    repack_members,
    set_figure,
    verify_in_process,
)
from support.plant import create_biomass_plant, join_lines

RELEASES = {
    "this build": [],
    "another build": [build_field_edit(rendering="another build")],
    "later rules": [build_field_edit(rules_version=99)],
    "format 2": [build_format_downgrade(2)],
    "format 1": [build_format_downgrade(1)],
}


@pytest.mark.parametrize("release", RELEASES)
def test_pack_with_false_release_gains_no_credit(boiler_pack, tmp_path, release):
    checked = verify_in_process(repack_members(boiler_pack, tmp_path, build_credits_edit(11_806), *RELEASES[release]))
    assert not checked.ok
    assert checked.intact
    assert checked.unsupported_credits == 1


def test_earlier_pack_with_more_credits_today_passes(boiler_pack, tmp_path):
    checked = verify_in_process(
        repack_members(boiler_pack, tmp_path, build_credits_edit(11_000), build_format_downgrade(2))
    )
    assert checked.ok
    assert not checked.documents_compared
    assert "  credits: 11,000 as issued, 11,805 today" in checked.notes
    assert not verify_in_process(repack_members(boiler_pack, tmp_path, build_credits_edit(11_000))).ok


def test_earlier_pack_without_levy_fails(boiler_pack, tmp_path):
    def no_levy(_terms, result):
        for name, value in (("adaptation_rate", 0.0), ("adaptation_share_tco2e", 0.0), ("net_credits", 11_805.0)):
            set_figure(result, name, value)

    checked = verify_in_process(
        repack_members(boiler_pack, tmp_path, build_format_downgrade(1), build_json_edit(no_levy))
    )
    assert checked.differences == ["adaptation_rate is 0.0 in result.json, but the pack's project.toml gives 0.02."]


@pytest.mark.parametrize(
    ("year", "first", "last", "expected_message"),
    [
        (2021, "2021-01-01", "2021-06-30", "no year or monitoring period"),
        (2022, "2022-01-01", "2022-12-31", "no year or monitoring period"),
        (2020, "2021-01-01", "2021-12-31", "those days are in 2021"),
    ],
)
def test_pack_with_edited_days_fails(boiler_pack, tmp_path, year, first, last, expected_message):
    def move(terms, result):
        terms["year"] = year
        result |= {"year": year, "period_start": first, "period_end": last}

    assert (
        expected_message
        in verify_in_process(
            repack_members(boiler_pack, tmp_path, build_format_downgrade(1), build_json_edit(move))
        ).differences[0]
    )


def remove_deficit(terms, result):
    terms["deficit_brought_forward_tco2e"] = 0.0
    terms["years"] = {"2021": {}}
    set_figure(result, "deficit_in_tco2e", 0.0)
    del result["history"][:-1]


def add_deficit(project):
    """The law would have removed 1,000 t of methane in 2020, which is 21,000 tCO2e and more than the year earns."""
    return project.set({"years.2020.biomass.legal_methane_t": 1000})


@pytest.fixture(scope="module")
def after_a_deficit(tmp_path_factory):
    project = add_deficit(create_biomass_plant(tmp_path_factory.mktemp("deficit"), years=(2020, 2021)))
    issued = issue_period(project, 2021, accept_all="Synthetic")
    assert issued.credits == 2 * 11_805 - 21_000
    return issued.pack


@pytest.mark.parametrize("release", ["this build", "format 2", "format 1"])
def test_pack_without_deficit_shown_by_own_files_fails(after_a_deficit, tmp_path, release):
    forged = repack_members(
        after_a_deficit, tmp_path, build_json_edit(remove_deficit), build_credits_edit(11_805), *RELEASES[release]
    )
    assert verify_in_process(forged).unsupported_credits == 21_000 - 11_805


def test_pack_without_deficit_shown_by_own_history_fails(after_a_deficit, tmp_path):
    def keep_the_history(terms, result):
        history = list(result["history"])
        remove_deficit(terms, result)
        result["history"], terms["omitted"] = history, {"exports/invented.csv": ""}

    forged = repack_members(after_a_deficit, tmp_path, build_json_edit(keep_the_history), build_credits_edit(11_805))
    assert "leave at least 9195" in integrity.find_integrity_faults(Pack.unpack(forged, tmp_path))[0]


@pytest.mark.system
def test_deficit_from_omitted_files_is_checked_against_earlier_pack(deficit_chain, tmp_path):
    _, first, second = deficit_chain
    assert "is what boiler 2020 carried" in " ".join(verify_in_process(second, first).notes)
    forged = repack_members(
        second, tmp_path, build_json_edit(remove_deficit), build_credits_edit(14_258), build_format_downgrade(2)
    )
    assert "Taken on trust: a deficit of 0.000" in " ".join(verify_in_process(forged).notes)
    forged = repack_members(
        second,
        tmp_path,
        build_json_edit(remove_deficit),
        build_credits_edit(14_258),
        build_field_edit(rendering="another"),
    )
    assert "which this pack misstates" in " ".join(verify_in_process(forged, first).differences)


@pytest.fixture(scope="module")
def in_debt(tmp_path_factory):
    """A weighing of 2020 proved 100 t lighter after it had been issued, so 2021 pays 118."""
    project = create_monthly_biomass_plant(tmp_path_factory.mktemp("debt"))
    first = issue_period(project, 2020).pack
    project.files["biomass_2020.csv"] = project.files["biomass_2020.csv"].replace("2020-1,10", "2020-1,9")
    return issue_period(project, 2021).pack, first


def remove_deduction(terms, result):
    terms["quantity"] = result["issued"]["quantity"] = terms["credits"]
    terms["parts"][0] |= {"debt_deducted": 0, "quantity": terms["credits"], "adaptation_share": 285}


@pytest.mark.parametrize(
    ("change", "expected_message"),
    [
        (build_field_edit(), "debt_deducted from 2021-01-01 is 0"),
        (build_field_edit(debt_paid_before=118), "paid 0 of debt, not 118"),
        (
            build_json_edit(lambda terms, _: terms["debts"][0].update(credits=terms["debts"][0]["supported"])),
            "misstates",
        ),
    ],
)
def test_pack_with_undeducted_debt_fails(in_debt, tmp_path, change, expected_message):
    second, first = in_debt
    forged = repack_members(
        second, tmp_path, build_json_edit(remove_deduction), change, build_field_edit(rendering="another")
    )
    assert expected_message in " ".join(verify_in_process(forged, first).differences)


@pytest.mark.parametrize("answer", [0, 1_000_000])
def test_pack_with_registry_answer_and_unpaid_debt_fails(in_debt, tmp_path, answer):
    second, first = in_debt
    answered = build_json_edit(lambda terms, _: terms["earlier"][0].update(registry_quantity=answer))
    forged = repack_members(
        second,
        tmp_path,
        build_json_edit(remove_deduction),
        answered,
        build_field_edit(debt_paid_before=118, rendering="x"),
    )
    assert "paid 0 of debt, not 118" in " ".join(verify_in_process(forged, first).differences)


def test_chain_with_substituted_earlier_pack_fails(in_debt, tmp_path):
    second, first = in_debt
    other = repack_members(first, tmp_path, build_replacement_edit("README.txt", b"This is", b"Here is"))
    assert "is not the one that this pack names" in verify_in_process(second, other).differences[0]


INVENTED_OMISSION = build_field_edit(omitted={"exports/invented.csv": "0" * 64}, rendering="another build")


@pytest.mark.parametrize("release", ["another build", "format 2"])
def test_verify_with_invented_omission_still_applies_deficit(after_a_deficit, tmp_path, release):
    changes = [build_json_edit(remove_deficit), build_credits_edit(11_805), INVENTED_OMISSION, *RELEASES[release]]
    assert verify_in_process(repack_members(after_a_deficit, tmp_path, *changes)).unsupported_credits == 21_000 - 11_805


@pytest.fixture(scope="module")
def deficit_chain(tmp_path_factory):
    """Return a project with one export per year and a deficit in 2020, and its packs for 2020 and 2021."""
    project = add_deficit(create_monthly_biomass_plant(tmp_path_factory.mktemp("chain")))
    return project, *(issue_period(project, year, accept_all="Synthetic").pack for year in (2020, 2021))


@pytest.mark.system
@pytest.mark.parametrize("release", ["another build", "format 2"])
def test_verify_with_invented_omission_keeps_deficit_of_earlier_pack(deficit_chain, tmp_path, release):
    _, first, second = deficit_chain
    changes = [build_json_edit(remove_deficit), build_credits_edit(14_258), INVENTED_OMISSION, *RELEASES[release]]
    assert not verify_in_process(repack_members(second, tmp_path, *changes), first).ok


@pytest.mark.system
def test_verify_after_deficit_was_corrected_passes_with_earlier_pack(deficit_chain):
    project, first, _ = deficit_chain
    revised = issue_period(project.set({"years.2020.biomass": None}), 2021, accept_all="Synthetic")
    assert verify_in_process(revised.pack, first).ok


@pytest.fixture(scope="module")
def partial_year_packs(tmp_path_factory):
    """Return the packs for 2020 and 2021. 2020 has no deficit, but the export that it shares with 2021 shows one."""
    project = add_deficit(create_biomass_plant(tmp_path_factory.mktemp("partial"), years=(2020, 2021)))
    project.files["biomass_2020.csv"] = join_lines("date,ticket,mass_t", "2020-02-01,early,9000")
    return [issue_period(project, year, accept_all="Synthetic").pack for year in (2020, 2021)]


def omit_export_of_2020(terms, _result):
    terms["omitted"]["exports/biomass_2020.csv"] = terms["inputs"].pop("exports/biomass_2020.csv")


@pytest.mark.system
def test_issue_with_partial_earlier_year_packs_its_other_exports(partial_year_packs):
    assert "project/exports/biomass_2020.csv" in read_pack_members(partial_year_packs[1])


@pytest.mark.system
@pytest.mark.parametrize(("earlier_pack_count", "unsupported_credits"), [(0, 21_000 - 11_805), (1, 0)])
def test_verify_old_pack_with_partial_earlier_year_reads_omitted_export_from_earlier_pack(
    partial_year_packs, tmp_path, in_this_process, earlier_pack_count, unsupported_credits
):
    changes = [build_json_edit(omit_export_of_2020), lambda members: members.pop("project/exports/biomass_2020.csv")]
    old_pack = repack_members(partial_year_packs[1], tmp_path, *changes, build_format_downgrade(2))
    verification = pack_verification.verify_packs([old_pack, *partial_year_packs[:earlier_pack_count]], None)
    assert verification.unsupported_credits == unsupported_credits
