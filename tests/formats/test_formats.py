"""What a release stored opens whole in every later one."""

import csv
import json
import re
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.audit import integrity, rules_versions
from kilnledger.pipelines.audit.pack_archive import INPUTS_PREFIX, Pack
from kilnledger.pipelines.ledger.entry_status import list_active_entries
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.issuing import confirm_open_findings
from support.packs import (
    build_credits_edit,
    build_field_edit,
    build_json_edit,
    build_replacement_edit,
    examine_test_pack,
    read_pack_members,
    repack_members,
    set_figure,
    verify_in_process,
)
from support.plant import DAY_ER, query_warehouse
from support.processes import ROOT

SAMPLES = sorted(int(path.stem[-1]) for path in (ROOT / "tests/formats").glob("format-[0-9].zip"))
SEEN = """select (select list(credits order by project_id) from emission_reductions), (select count(*) from flare),
    (select list(quantity) from issuances), (select list(credits) from restatements), (from prices)"""
STORED = [([11_805, 134], 576, [134], [132], 7)]


@pytest.mark.parametrize("version", SAMPLES)
def test_earlier_output_after_upgrade_runs_and_verifies(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/formats/format-{version}.zip", tmp_path)
    out = tmp_path / "output"
    assert query_warehouse(out, SEEN) == STORED
    api.publish(tmp_path, rebuild=True)
    assert query_warehouse(out, SEEN) == STORED
    assert api.run(tmp_path).ok
    assert query_warehouse(out, SEEN.replace("list(credits", "list(credits + withheld_credits")) == STORED
    assert query_warehouse(out, "select count(*) from result_history where run_id = 1") == [(2,)]
    assert "Credits claimed" in (out / "reports/plant/2021/report.html").read_text("utf-8")
    ((pack, digest),) = query_warehouse(out, "select pack, digest from issuances")
    # If a figure has moved under the same version of the rules, this fails. Then raise RULES in rules_versions.py.
    verification = verify_in_process(out / pack)
    assert verification.differences == []
    assert verification.digest == digest


@pytest.mark.system
def test_format_4_output_keeps_resolutions_and_withheld_credits(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/format-4.zip", tmp_path)
    portfolio = tmp_path / "withheld"
    out = portfolio / "output"
    assert api.run(portfolio).ok
    credits = query_warehouse(out, "select credits, withheld_credits from emission_reductions order by year")
    assert credits == [(15_438, 0), (13_063, 2_375)]
    assert [verify_in_process(pack).differences for pack in out.glob("issued/*/*/*.zip")] == [[], []]
    confirm_open_findings(portfolio, "boiler", 2020)
    assert api.issue(portfolio, "boiler", 2020).credits == 15_438


def collect_key_paths(value, path=""):
    if isinstance(value, list):
        return {below for item in value for below in collect_key_paths(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path} | {below for key, item in items for below in collect_key_paths(item, f"{path}.{key}")}


@pytest.mark.system
@pytest.mark.parametrize("version", SAMPLES)
def test_result_json_after_upgrade_keeps_released_keys(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/formats/format-{version}.zip", tmp_path)
    (pack,) = tmp_path.glob("output/issued/plant/2021/*-r1.zip")
    released = json.loads(read_pack_members(pack)["reports/result.json"])
    shutil.rmtree(tmp_path / "output")
    shutil.rmtree(tmp_path / "ledger", ignore_errors=True)
    issued = api.issue(tmp_path, "plant", 2021, accept_all="Seen", by="The operator")
    today = json.loads(read_pack_members(issued.pack)["reports/result.json"])
    missing = collect_key_paths(released) - collect_key_paths(today)
    # Which measures exist depends on the release's checks, and `rules` was always empty.
    assert {path for path in missing if not path.startswith(".measures.")} <= {".files.rules"}


def unpack_corrected_sample(directory):
    """The plants of support/format_1_corrected.py, as the first release left them."""
    shutil.unpack_archive(ROOT / "tests/formats/format-1-corrected.zip", directory)
    return directory


@pytest.fixture(scope="module")
def packs(tmp_path_factory):
    directory = unpack_corrected_sample(tmp_path_factory.mktemp("corrected"))
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", directory / "plain")
    return {path.name.removesuffix(".zip"): path for path in directory.rglob("issued/*/*/*.zip")}


def parse_both_values(verification, figure):
    found = re.search(rf" {figure}: (\S+) as issued, (\S+) today", "\n".join(verification.notes))
    return [float(value.replace(",", "")) for value in found.groups()]


def test_earlier_pack_inflated_by_misreading_fails_with_both_values(packs):
    verification = verify_in_process(packs["misread-2020-r1"])
    # 130 t and 20 t were each counted twice, and the scale read 3% high. The wood is 30% wet.
    assert parse_both_values(verification, "raw_material_dry_t") == pytest.approx([300 / 1.28, 150 * 0.97 / 1.3])
    # The mapping states no `encoding`, so its Cyrillic filter matches nothing and a receipt of 4 t of diesel counts.
    assert not verification.ok
    assert verification.intact
    assert verification.unsupported_credits == 163 - (108 - 13)
    (verdict,) = verification.differences
    assert "intact, but 68 of its 163 credits" in verdict
    assert "git checkout acffd19" in verdict
    notes = "\n".join(verification.notes)
    assert "CHANGELOG.md lists each correction since 0.1.0" in notes
    assert {"sheet_hidden", "cells_shifted"} <= set(re.findall(r"did not make: (\w+)", notes))


def test_install_message_for_release_0_3_0_names_commit_and_python():
    assert re.search("git checkout 1723ae4.*uv venv --python 3.11", rules_versions.get_install_instructions(3))


def test_earlier_pack_with_corrected_prior_year_has_higher_deficit(packs):
    verification = verify_in_process(packs["deficit-2021-r1"])
    issued, today = parse_both_values(verification, "deficit_in_tco2e")
    assert today - issued == pytest.approx(105 - 2.1 - 0.05)
    assert verification.unsupported_credits == 70


def test_earlier_pack_with_newly_readable_prior_year_has_higher_deficit():
    # Release acffd19 refused this synthetic plant's downtime of one whole day in 2020, and issued its 2021.
    verification = verify_in_process(ROOT / "tests/formats/format-1-blocked-year.zip")
    assert parse_both_values(verification, "deficit_in_tco2e") == pytest.approx([0, 150 - DAY_ER])
    assert not verification.ok
    assert verification.intact


@pytest.mark.parametrize(
    ("pack", "reason"),
    [("refused-2021-r1", "which is power, not energy"), ("after-2021-r1", "`from` must name one column")],
)
def test_earlier_pack_blocked_today_is_intact_but_fails(packs, pack, reason):
    *blocks, verdict = verify_in_process(packs[pack]).differences
    assert reason in "\n".join(blocks)
    assert "intact, but today's rules block" in verdict
    assert "git checkout acffd19" in verdict


def test_earlier_pack_with_same_figures_passes_with_advice(packs, tmp_path):
    examination = examine_test_pack(packs["plant-2021-r1"], tmp_path)
    notes = "\n".join(examination.notes)
    assert examination.differences == []
    assert "Advice, from a check" in notes
    # Only the levy moves: it was 2% of 134, and is now a whole number of credits.
    assert re.findall(r"(\w+): (\S+) as issued, (\S+) today", notes) == [
        ("adaptation_share_tco2e", "2.68", "3"),
        ("net_credits", "131.32", "131"),
    ]
    assert "could not be compared" in examination.limits[-1]
    written = json.loads((tmp_path / "result.json").read_bytes())
    assert written["credits"] + written["withheld_credits"] == 134
    assert written["withheld_credits"] == examination.at_risk_credits


def build_export_edit(name, old, new):
    return build_replacement_edit(
        f"{INPUTS_PREFIX}exports/{name}", old, new, also_in=("issuance.json", "reports/result.json")
    )


def remove_deficit(terms, result):
    terms["deficit_brought_forward_tco2e"] = 0.0
    terms["years"] = {"2021": {}}
    set_figure(result, "deficit_in_tco2e", 0.0)
    del result["history"][:-1]


def lower_flaring(_terms, result):
    result["figures"]["pe_flaring_tco2e"]["value"] = result["pe_flaring_tco2e"] = 1.0
    result["result"]["pe_flaring_tco2e"] = 1.0


@pytest.mark.parametrize(
    ("pack", "changes", "expected_message"),
    [
        ("before-2021-r1", [build_export_edit("biomass.csv", b",10000", b",9000")], "1,181 of its 11,805 credits"),
        ("before-2021-r1", [build_export_edit("biomass.csv", b"mass_t", b"\xff?")], "it is blocked"),
        ("before-2021-r1", [build_field_edit(quantity=999_999)], "quantity is 999999"),
        ("before-2021-r1", [build_credits_edit(11_806)], "1 of its 11,806 credits"),
        ("deficit-2021-r1", [build_json_edit(remove_deficit), build_credits_edit(98)], "98 of its 98 credits"),
    ],
)
def test_earlier_pack_edited_to_claim_more_fails(packs, tmp_path, pack, changes, expected_message):
    assert expected_message in "\n".join(verify_in_process(repack_members(packs[pack], tmp_path, *changes)).differences)


def test_earlier_pack_with_inconsistent_equation_fails(packs, tmp_path):
    pack = Pack.unpack(repack_members(packs["misread-2020-r1"], tmp_path, build_json_edit(lower_flaring)), tmp_path)
    assert "pe_flaring_tco2e is 1.0 in result.json, but its equation gives 4.36" in "\n".join(
        integrity.find_integrity_faults(pack)
    )


@pytest.mark.system
def test_earlier_portfolio_with_corrections_deducts_debt(tmp_path):
    out = unpack_corrected_sample(tmp_path) / "output"
    issued = list(csv.DictReader(api.ledger(tmp_path, all_revisions=True).splitlines()))
    assert len(issued) == 8
    api.run(tmp_path, projects=["misread"])
    assert "Credits claimed" in (out / "reports/misread/2020/report.html").read_text("utf-8")
    difference = api.diff(tmp_path, "misread", 2020)
    was, now = (one["result"]["reduction_tco2e"] for one in (difference.issued, difference.now))
    assert [tonnes for _, tonnes in difference.causes] == [pytest.approx(now - was)]

    # These two synthetic plants have the same weighings, which now makes them one plant.
    api.withdraw(tmp_path, "deficit", 2021, reason="Synthetic")
    for year in (2020, 2021):
        confirm_open_findings(tmp_path, "misread", year)
    api.run(tmp_path, projects=["misread"], reports=False)
    # The first release issued a day's share of the cap.
    debt, earned = 60_000 // 366 - int(now), api.result(tmp_path, "misread", 2021)["result"]["credits"]
    further = api.issue(tmp_path, "misread", 2021, accept_all="Synthetic")
    assert 0 < further.credits == earned - debt < earned
    assert verify_in_process(further.pack, out / "issued/misread/2020/misread-2020-r1.zip").differences == []
    assert api.withdraw(tmp_path, "before", 2021, reason="Issued again as `after`").credits == 11_805


def test_earlier_ledger_with_overlapping_entries_keeps_them(tmp_path):
    entries = State.load(ObjectStore(unpack_corrected_sample(tmp_path) / "output")).entries
    assert len(entries) == 8
    days = [(e["project_id"], e["first_day"], e["last_day"]) for e in list_active_entries(entries)]
    assert days[3:] == [
        ("before", "2021-01-01", "2021-12-31"),
        ("after", "2021-01-01", "2021-12-31"),
        ("redrawn", "2021-01-01", "2021-12-31"),
        ("redrawn", "2020-07-01", "2021-06-30"),
    ]
    changes = sum(part["change"] for entry in entries for part in entry["parts"])
    assert changes == sum(part["quantity"] for entry in list_active_entries(entries) for part in entry["parts"])


@pytest.mark.system
@pytest.mark.parametrize("version", SAMPLES[1:])
def test_earlier_ledger_with_periods_and_debt_issues_again(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/formats/format-{version}.zip", tmp_path)
    portfolio = tmp_path / "periods"
    confirm_open_findings(portfolio, "boiler", "2021-12-31")
    api.issue(portfolio, "boiler", "2021-12-31")
    rows = list(csv.DictReader(api.ledger(portfolio).splitlines()))
    # A weighing of the first period proved 100 t lighter after it had been issued, and a tonne earns 1.1805.
    assert [int(row["debt_deducted"]) for row in rows] == [0, 118, 0, 0]
    *earlier, last = (
        portfolio / "output" / entry["pack"]
        for entry in list_active_entries(State.load(ObjectStore(portfolio / "output")).entries)
    )
    assert len(earlier) == 2
    assert verify_in_process(last, *earlier).differences == []


@pytest.mark.system
@pytest.mark.parametrize("version", SAMPLES[2:])
def test_earlier_ledger_with_records_and_evidence_issues_again(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/formats/format-{version}.zip", tmp_path)
    portfolio = tmp_path / "history"
    confirm_open_findings(portfolio, "boiler", 2021)
    further = api.issue(portfolio, "boiler", 2021)
    rows = list(csv.DictReader(api.ledger(portfolio).splitlines()))
    # 12,078 t earn 14,258. The registry issued 14,000 for 2019 before kilnledger was used, and 14,200 for 2020.
    assert [row["quantity"] for row in rows] == ["14000", "14258", "14258"]
    assert rows[1]["registry_quantity"] == "14200"
    api.run(portfolio)
    assert (portfolio / "output/reports/boiler/2020/evidence/survey.txt").read_text() == "A synthetic survey."
    assert verify_in_process(further.pack, portfolio / "output/issued/boiler/2020/boiler-2020-r1.zip").ok
