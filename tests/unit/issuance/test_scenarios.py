"""Ledger scenarios, run through the command line. A year of the boiler earns 14,258 credits."""

import contextlib
import csv
import datetime as dt
import errno
import io
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.audit import pack_writer
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.publish import dashboard_data
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from kilnledger.reports import report_bundle
from support.issuing import build_period_ends, confirm_open_findings, create_monthly_biomass_plant
from support.packs import verify_in_process
from support.plant import Project, create_biomass_plant, join_lines, query_warehouse
from support.processes import ROOT

slow = pytest.mark.system
YEARS, YEAR_CREDITS, REDUCED_CREDITS = (2019, 2020), 14_258, 13_077
ACCEPT_ALL = ("--accept-all", "Anyway")
ENTRIES = "ledger/entries.jsonl"
PACK = "issued/boiler/2019/boiler-2019-r1.zip"


@dataclass
class Operator:
    """Runs commands on one portfolio and queries its outputs."""

    project: Project
    capsys: pytest.CaptureFixture
    all_output: str = ""
    stdout: str = ""

    @property
    def portfolio(self):
        return self.project.portfolio

    @property
    def out(self):
        return self.project.out

    def __call__(self, command, *arguments):
        """Run `command`, capture its output, and return the exit code."""
        extra_arguments = ["--workers", "1"] if command in ("run", "status") else []
        status = main([command, str(self.portfolio), *map(str, arguments), *extra_arguments])
        self.stdout, errors = self.capsys.readouterr()
        self.all_output = self.stdout + errors
        assert "delete" not in errors.lower()
        return status

    def run_successfully(self, *arguments):
        assert self(*arguments) == 0, self.all_output

    def run(self, *arguments):
        self.run_successfully("run", "--no-reports", *arguments)

    def read_ledger(self, *columns, options=()):
        self.run_successfully("ledger", *options)
        rows = csv.DictReader(self.stdout.splitlines())
        return [tuple(row[name] for name in columns) if columns else int(row["quantity"]) for row in rows]

    def list_ready_periods(self, out=None):
        return query_warehouse(out or self.out, "select project_id, key, quantity from ready_to_issue order by all")

    def get_balance(self):
        return self.project.query("select sum(owed), sum(claimable) from projects")[0]

    def build_dashboard(self):
        return dashboard_data.build_dashboard(State.load(ObjectStore(self.out)), dt.date.today())

    def set_december_mass(self, year, tonnes):
        """Replace December's 1,012 t with `tonnes`. With 12 t, the year earns 13,077."""
        name = f"biomass_{year}.csv"
        self.project.files[name] = f"{self.project.files[name].rstrip().rpartition(',')[0]},{tonnes}\n"
        self.project.write()


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first_issue(tmp_path_factory):
    """The portfolio once 2019 is issued, and a backup of its output from before."""
    directory = tmp_path_factory.mktemp("first")
    project = create_monthly_biomass_plant(directory / "portfolio", years=YEARS)
    project.run()
    shutil.copytree(project.out, directory / "backup")
    api.issue(project.portfolio, "boiler", 2019)
    return directory


@pytest.fixture
def operator(first_issue, tmp_path, capsys):
    """An operator of a plant whose 2019 is issued."""
    shutil.copytree(first_issue, tmp_path, dirs_exist_ok=True)
    return Operator(create_monthly_biomass_plant(tmp_path / "portfolio", years=YEARS), capsys)


@pytest.fixture
def new_operator(tmp_path, capsys):
    """An operator of the same plant, before any run."""
    return Operator(create_monthly_biomass_plant(tmp_path / "portfolio", years=YEARS).write(), capsys)


# Issued twice


@pytest.mark.parametrize("loss", ["deleted", pytest.param("second", marks=slow), pytest.param("backup", marks=slow)])
def test_issuance_with_lost_or_other_output_is_not_repeated(operator, tmp_path, loss):
    before, pack = operator.read_ledger("entry_hash"), shutil.copy(operator.out / PACK, tmp_path / "sent.zip")
    out = tmp_path / "second" if loss == "second" else operator.out
    if loss != "second":
        shutil.rmtree(out)
    if loss == "backup":
        shutil.copytree(tmp_path / "backup", out)
    operator.run("--out", out)
    assert "kilnledger restore" in operator.all_output
    assert operator.list_ready_periods(out) == [("boiler", "2020", YEAR_CREDITS)]
    for arguments in (["issue", "boiler", 2019, *ACCEPT_ALL], ["ledger"], ["prune"]):
        assert operator(*arguments, "--out", out) == 1
        assert "kilnledger restore" in operator.all_output
    operator.run_successfully("restore", pack, "--out", out)
    assert operator.read_ledger("entry_hash", options=["--out", out]) == before
    operator.run_successfully("issue", "boiler", 2019, "--out", out)
    assert "Nothing has changed" in operator.all_output
    assert operator.stdout.splitlines()[-1] == str(out / PACK)


@slow
def test_plant_split_into_two_projects_is_not_issued_again(operator):
    header, *rows = operator.project.files["biomass_2019.csv"].splitlines()
    # A real scale's masses, of which six are enough to know a plant by.
    rows = [f"{row}.{number * 137 % 1000:03}" for number, row in enumerate(rows, 1)]
    operator.project.files["biomass_2019.csv"] = join_lines(header, *rows)
    operator.project.write()
    operator.run_successfully("issue", "boiler", 2019)
    shutil.rmtree(operator.project.directory)
    for name, half in (("line-a", rows[::2]), ("line-b", rows[1::2])):
        line = create_monthly_biomass_plant(operator.portfolio, name, (2019,))
        line.files["biomass_2019.csv"] = join_lines(header, *half)
        line.write()
    for name in ("line-a", "line-b"):
        assert operator("issue", name, 2019, *ACCEPT_ALL) == 1
        assert "no day is issued twice" in operator.all_output
    operator.run("--withdraw-missing")
    # Each line's credits are rounded down, so together they earn one less.
    assert len(operator.read_ledger()) == 1
    assert operator.list_ready_periods() == []
    assert operator.get_balance() == (1, 0)


@pytest.mark.parametrize("output", ["retained", pytest.param("lost", marks=slow)])
def test_renamed_plant_with_six_rows_is_counted_once(tmp_path, capsys, output):
    operator = Operator(create_biomass_plant(tmp_path, "old", (2019,)), capsys)
    operator.project.files["biomass.csv"] = join_lines(
        "date,mass_t", *(f"2019-{m:02}-28,1000" for m in range(1, 13, 2))
    )
    operator.project.write()
    operator.run_successfully("issue", "old", 2019, *ACCEPT_ALL)
    operator.project.directory.rename(tmp_path / "projects/new")
    if output == "lost":
        shutil.rmtree(operator.out)
        operator.run_successfully("restore")
    operator.run()
    assert operator.list_ready_periods() == []
    assert operator.build_dashboard()["totals"]["total"] == 7083
    assert operator.project.query("select project_id, credits, issued from emission_reductions") == [
        ("new", 7083, True)
    ]
    assert operator("issue", "new", 2019, *ACCEPT_ALL) == 1
    assert 'renamed_from = ["old"]' in operator.all_output


@pytest.fixture(scope="module")
def recorded_history(tmp_path_factory):
    """Record 15,000 credits that a registry issued for 2019, then run. Returns the directory and what was printed."""
    directory = tmp_path_factory.mktemp("history")
    project = create_monthly_biomass_plant(directory / "portfolio", years=YEARS).write()
    options = ["--quantity", "15000", "--serials", "BR-5-1 to 15000", "--on", "2020-06-01"]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(output):
        assert main(["record", str(project.portfolio), "boiler", "2019", *options]) == 0
    project.run()
    return directory, output.getvalue()


@pytest.fixture
def backfilled_operator(recorded_history, tmp_path, capsys):
    """An operator of a copy of the portfolio with recorded history."""
    directory, _ = recorded_history
    shutil.copytree(directory, tmp_path, dirs_exist_ok=True)
    return Operator(create_monthly_biomass_plant(tmp_path / "portfolio", years=YEARS), capsys)


def test_record_above_calculated_credits_prints_difference(recorded_history):
    _, output = recorded_history
    assert "742 fewer" in output


def test_backfill_with_recorded_history_excludes_recorded_days(backfilled_operator):
    assert backfilled_operator.list_ready_periods() == [("boiler", "2020", YEAR_CREDITS)]


def test_recorded_history_above_calculated_credits_is_restatement_without_debt(backfilled_operator):
    assert backfilled_operator.project.query("select issued_credits, credits from restatements") == [
        (15_000, YEAR_CREDITS)
    ]
    assert backfilled_operator.get_balance() == (0, 0)


def test_ledger_with_recorded_history_lists_date_and_serials(backfilled_operator):
    rows = backfilled_operator.read_ledger("quantity", "date", "digest", "serials")
    assert rows == [("15000", "2020-06-01", "", "BR-5-1 to 15000")]


def test_issue_of_recorded_year_is_refused(backfilled_operator):
    assert backfilled_operator("issue", "boiler", 2019, *ACCEPT_ALL) == 1
    assert "no day is issued twice" in backfilled_operator.all_output


@pytest.mark.parametrize(
    "arguments", [[2018, "--quantity", 1], [2020, "--quantity=-1"]], ids=["uncredited year", "negative quantity"]
)
def test_record_with_invalid_argument_exits_2(backfilled_operator, arguments):
    assert backfilled_operator("record", "boiler", *arguments) == 2


def test_withdrawal_of_recorded_history_frees_its_days(backfilled_operator):
    backfilled_operator.run_successfully("withdraw", "boiler", 2019, "--reason", "Another plant's")
    assert backfilled_operator.read_ledger() == []
    assert len(backfilled_operator.list_ready_periods()) == 2


@slow
def test_issuance_after_recorded_history_lists_it_and_verifies(new_operator):
    new_operator.run_successfully("record", "boiler", 2019, "--quantity", 15_000)
    new_operator.run_successfully("issue", "boiler", 2020)
    assert verify_in_process(new_operator.stdout.splitlines()[-1]).differences == []
    result = json.loads((new_operator.out / "reports/boiler/2020/result.json").read_bytes())
    assert [row["total_quantity"] for row in result["cumulative"]] == [15_000, 15_000 + YEAR_CREDITS]


@slow
def test_history_recorded_without_exports_matches_plant_once_they_are_added(new_operator):
    project = new_operator.project
    late_export = project.set({"years.2019": None}).files.pop("biomass_2019.csv")
    project.write()
    new_operator.run_successfully("record", "boiler", 2019, "--quantity", 15_000)
    confirm_open_findings(project.portfolio, "boiler", 2020)
    new_operator.run_successfully("issue", "boiler", 2020)
    assert project.query("select year from emission_reductions") == [(2020,)]
    project.files["biomass_2019.csv"] = late_export
    project.run()
    project.directory.rename(project.directory.with_name("renamed"))
    new_operator.run()
    new_operator.run_successfully("record", "renamed", 2019, "--quantity", 14_000)
    assert new_operator.list_ready_periods() == []
    assert new_operator.read_ledger() == [YEAR_CREDITS, 14_000]


@slow
def test_renamed_plant_with_lost_weighings_is_reviewed(operator):
    shutil.rmtree(operator.out)
    shutil.rmtree(operator.portfolio / "ledger/weighings")
    operator.project.directory.rename(operator.portfolio / "projects/new")
    operator.run_successfully("restore")
    assert operator("issue", "new", 2019) == 1
    assert "plant_unknown" in operator.all_output


@slow
def test_new_plant_with_former_name_of_other_plant_is_refused(operator):
    shutil.rmtree(operator.project.directory)
    renamed = create_monthly_biomass_plant(operator.portfolio, "new", YEARS).set({"renamed_from": ["boiler"]}).write()
    operator.run_successfully("issue", "new", 2020)
    renamed.set({"renamed_from": None}).write()
    create_biomass_plant(operator.portfolio, "boiler", YEARS).write()
    assert operator("issue", "boiler", 2019, *ACCEPT_ALL) == 1
    assert "Give this directory another name" in operator.all_output


@slow
def test_second_output_with_unmigrated_default_output_sees_its_entries(tmp_path, capsys):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path / "portfolio")
    operator, second = Operator(create_biomass_plant(tmp_path / "portfolio"), capsys), tmp_path / "second"
    assert operator("issue", "plant", 2021, "--out", second) == 1
    assert "kilnledger restore" in operator.all_output
    operator.run_successfully("restore", "--out", second, operator.out / "issued")
    assert operator.read_ledger(options=["--out", second]) == [134]


# Wrong quantities


@slow
def test_record_with_increase_instead_of_total_warns(operator):
    operator.run_successfully("record", "boiler", 2019, "--quantity", YEAR_CREDITS)
    operator.set_december_mass(2019, 2012)
    confirm_open_findings(operator.portfolio, "boiler", 2019)
    operator.run_successfully("issue", "boiler", 2019, *ACCEPT_ALL)
    operator.run_successfully("record", "boiler", 2019, "--quantity", 1180)
    assert "record 15,438 instead" in operator.all_output


@slow
def test_correction_in_second_period_is_charged_once(new_operator):
    new_operator.project.set(build_period_ends("2019-06-30", "2019-12-31")).write()
    new_operator.run_successfully("issue", "boiler", 2019)
    new_operator.set_december_mass(2019, 12)
    new_operator.run_successfully("issue", "boiler", 2019, *ACCEPT_ALL)
    assert new_operator.read_ledger("quantity", "debt_deducted") == [("7107", "0"), ("5969", "0")]


@slow
def test_issue_with_unrequested_earlier_year_deducts_its_deficit(new_operator):
    # 2019's ER of 14,258.079 loses 700 t × 21.
    new_operator.project.set({"years.2019.biomass.legal_methane_t": 700}).write()
    new_operator.run_successfully("issue", "boiler", 2020, *ACCEPT_ALL)
    assert verify_in_process(new_operator.stdout.splitlines()[-1]).ok
    assert new_operator.read_ledger() == [13_816]


@pytest.mark.parametrize("earlier_run", [True, False])
def test_partial_run_after_changes_equals_fresh_run(new_operator, earlier_run):
    if earlier_run:
        new_operator.run()
    new_operator.project.set({"years.2019.biomass.legal_methane_t": 700}).write()
    new_operator.run("--year", 2020)
    published = new_operator.project.query("select year, credits from emission_reductions order by year")
    assert published == [(2019, 0), (2020, 13_816)][not earlier_run :]


@slow
def test_renamed_from_with_two_issued_plants_is_refused(operator):
    other = create_biomass_plant(operator.portfolio, "other", YEARS).write()
    operator.run_successfully("issue", "other", 2019)
    create_biomass_plant(operator.portfolio, "bystander").write()
    shutil.rmtree(other.directory)
    operator.project.set({"renamed_from": ["other"]}).write()
    assert operator("run") == 1
    assert "A split or a merger starts a new project" in operator.all_output
    assert operator.get_balance() == (0, 0)
    assert operator("issue", "boiler", 2020, *ACCEPT_ALL) == 1
    assert all((operator.out / "reports" / page).exists() for page in ("index.html", "bystander/2021/report.html"))
    operator.project.set({"renamed_from": None}).write()
    operator.run()
    assert operator.read_ledger() == [YEAR_CREDITS, 11_805]


def test_renamed_from_with_existing_project_is_refused(operator):
    create_biomass_plant(operator.portfolio, "other", YEARS).set({"renamed_from": ["boiler"]}).write()
    assert operator("issue", "other", 2019, *ACCEPT_ALL) == 1
    assert "directory still exists" in operator.all_output
    assert operator.read_ledger("project", "revision") == [("boiler", "1")]


@slow
def test_revision_with_unrelated_weighings_is_reviewed(operator):
    shutil.rmtree(operator.project.directory)
    create_biomass_plant(operator.portfolio, "other", YEARS).set({"renamed_from": ["boiler"]}).write()
    assert operator("issue", "other", 2019) == 1
    assert "revision_unrelated" in operator.all_output
    operator.run_successfully("issue", "other", 2019, "--accept", "revision_unrelated", "The wrong file was sent")
    assert verify_in_process(operator.stdout.splitlines()[-1]).ok


@slow
def test_deduction_no_longer_owed_is_claimable(operator):
    operator.set_december_mass(2019, 12)
    operator.run()
    assert operator.list_ready_periods() == [("boiler", "2020", REDUCED_CREDITS)]
    assert operator.build_dashboard()["totals"]["ready"] == REDUCED_CREDITS
    operator.run_successfully("issue", "boiler", 2020)
    operator.run_successfully("issue", "boiler", 2019)
    assert operator.read_ledger() == [REDUCED_CREDITS, REDUCED_CREDITS]
    assert operator.get_balance() == (0, 1181)
    operator.run_successfully("status", "--json")
    assert json.loads(operator.stdout)[0]["claimable"] == 1181
    assert "issue 2020 again" in (operator.out / "reports/index.html").read_text("utf-8")
    operator.run_successfully("issue", "boiler", 2020)
    assert operator.read_ledger() == [REDUCED_CREDITS, YEAR_CREDITS]
    assert operator.get_balance() == (0, 0)


def test_levies_are_whole_credits(operator):
    assert operator.read_ledger("adaptation_share", "mitigation_share") == [("285", "0")]


@slow
def test_balance_with_registry_answer_uses_its_quantity(operator):
    operator.run_successfully("record", "boiler", 2019, "--quantity", 0)
    assert operator.read_ledger("quantity", "registry_quantity") == [("14258", "0")]
    assert len(operator.list_ready_periods()) == 1
    operator.run()
    assert "rejected: 0" in operator.stdout
    operator.run_successfully("issue", "boiler", 2019)
    operator.run_successfully("record", "boiler", 2019, "--quantity", 14_000, "--serials", "1-14000")
    assert operator.read_ledger("revision", "quantity", "registry_quantity", "serials") == [
        ("2", "14258", "14000", "1-14000")
    ]
    operator.set_december_mass(2019, 2012)
    confirm_open_findings(operator.portfolio, "boiler", 2019)
    operator.run_successfully("issue", "boiler", 2019, *ACCEPT_ALL)
    assert operator.read_ledger() == [15_438 - 258]
    assert verify_in_process(operator.out / PACK.replace("r1", "r3")).ok
    operator.run_successfully("record", "boiler", 2019, "--quantity", 14_000)
    operator.set_december_mass(2019, 12)
    assert operator("issue", "boiler", 2019, *ACCEPT_ALL) == 1
    assert "the registry has issued 14,000" in operator.all_output
    operator.run_successfully("issue", "boiler", 2020)
    assert (
        verify_in_process(operator.stdout.splitlines()[-1], operator.out / PACK.replace("r1", "r3")).differences == []
    )
    assert operator.read_ledger("debt_deducted")[-1] == (str(14_000 - REDUCED_CREDITS),)


@slow
def test_debt_of_blocked_year_is_kept(operator):
    operator.set_december_mass(2019, 12)
    operator.run()
    operator.set_december_mass(2019, "lost")
    assert operator("issue", "boiler", 2020) == 1
    assert "debt_unknown" in operator.all_output
    operator.run_successfully("issue", "boiler", 2020, *ACCEPT_ALL)
    assert operator.read_ledger() == [YEAR_CREDITS, REDUCED_CREDITS]


def test_dry_run_with_debt_and_findings_reports_them_without_writing(operator):
    operator.project.set({"years.2020.baseline_evidence": None})
    operator.set_december_mass(2019, 12)
    before = read_files(operator.portfolio)
    operator.run_successfully("issue", "boiler", 2020, "--dry-run")
    for expected_text in (
        "Would issue boiler 2020, revision 1: 13,077 credits",
        "1,181 too many",
        "Needs --accept: baseline_",
    ):
        assert expected_text in operator.stdout
    assert read_files(operator.portfolio) == before


# Recovery


def test_ledger_after_state_loss_keeps_issued_year(operator):
    (operator.out / "store/state.json").unlink()
    operator.set_december_mass(2019, 12)
    operator.run()
    operator.run_successfully("prune")
    api.publish(operator.portfolio, rebuild=True)
    query = (
        "select credits, (select sum(quantity) from issuances), (select count(*) from biomass) from emission_reductions"
    )
    assert operator.project.query(f"{query} where year = 2019") == [(YEAR_CREDITS, YEAR_CREDITS, 24)]


@slow
def test_restore_with_orphan_pack_rebuilds_entry(operator):
    """As when the state of an earlier release, which held the only ledger, is lost."""
    before = operator.read_ledger("quantity", "digest", "adaptation_share")
    for directory in (operator.portfolio / "ledger", operator.out / "ledger", operator.out / "store"):
        shutil.rmtree(directory)
    operator.run()
    assert "has no entry" in operator.all_output
    assert operator.list_ready_periods() == []
    assert operator("issue", "boiler", 2019) == 1
    operator.run_successfully("restore")
    assert operator.read_ledger("quantity", "digest", "adaptation_share") == before
    assert operator.list_ready_periods() == [("boiler", "2020", YEAR_CREDITS)]


def test_withdrawal_after_state_rollback_still_applies(operator):
    state = operator.out / "store/state.json"
    old = state.read_bytes()
    operator.run_successfully("withdraw", "boiler", 2019, "--reason", "Wrong")
    state.write_bytes(old)
    assert operator.read_ledger() == []


@pytest.mark.parametrize("corrupt", [Path.unlink, lambda pack: pack.write_bytes(pack.read_bytes()[:-100])])
def test_issuance_with_lost_pack_is_reported_and_counted(operator, tmp_path, corrupt):
    copy = shutil.copy(operator.out / PACK, tmp_path / "boiler-2019-r1.zip")
    corrupt(operator.out / PACK)
    assert operator("ledger") == 1
    assert "missing or damaged" in operator.all_output
    assert operator("prune") == 1
    operator.run_successfully("restore")
    assert "is lost" in operator.all_output
    assert operator.read_ledger() == [YEAR_CREDITS]
    operator.run_successfully("restore", copy)
    assert (operator.out / PACK).read_bytes() == copy.read_bytes()


@slow
@pytest.mark.parametrize("with_pack", [True, False])
def test_restore_without_earlier_run_succeeds(operator, tmp_path, with_pack):
    packs = [shutil.move(operator.out / "issued", tmp_path / "sent")] * with_pack
    shutil.rmtree(operator.out)
    operator.set_december_mass(2019, 12)
    operator.run_successfully("restore", *packs)
    query = (
        "select (select sum(quantity) from issuances), sum(credits), (select sum(mass_t) from biomass) from vintages"
    )
    assert operator.project.query(query) == [
        (YEAR_CREDITS, YEAR_CREDITS, 12_078) if with_pack else (YEAR_CREDITS, None, None)
    ]
    assert (operator.out / "reports/boiler/2019/report.html").exists() == with_pack
    operator.run_successfully("issue", "boiler", 2020)
    assert operator.read_ledger() == [YEAR_CREDITS, REDUCED_CREDITS]


def edit_issued_quantity(*directories):
    """Change the issued quantity in the ledger copy of each of `directories`."""
    for directory in directories:
        path = directory / ENTRIES
        path.write_text(path.read_text().replace('"quantity": 14258', '"quantity": 1'))


def test_entry_edited_in_one_copy_is_reported_and_restored(operator):
    edit_issued_quantity(operator.out)
    assert operator("ledger") == 1
    assert "line 1 has been edited" in operator.all_output
    operator.run_successfully("restore")
    assert operator.read_ledger() == [YEAR_CREDITS]


def test_restore_with_entry_edited_in_every_copy_and_no_pack_is_refused(operator):
    (operator.out / PACK).unlink()
    edit_issued_quantity(operator.out, operator.portfolio)
    assert operator("restore") == 1
    assert "Undo the edit" in operator.all_output


def test_entry_removed_from_every_copy_is_reported(operator):
    (operator.out / PACK).unlink()
    for directory in (operator.out, operator.portfolio):
        (directory / ENTRIES).write_text("")
    assert operator("ledger") == 1
    assert "missing 1 entry" in operator.all_output


@slow
def test_restore_with_foreign_pack_is_refused(operator, tmp_path):
    for name, expected_text in (("boiler", "is not the pack that was issued"), ("stranger", "has no such project")):
        foreign_project = create_biomass_plant(tmp_path / name, name, (2019,)).write()
        pack = api.issue(foreign_project.portfolio, name, 2019).pack
        assert operator("restore", pack) == 1
        assert expected_text in operator.all_output
        assert operator.read_ledger() == [YEAR_CREDITS]


def fail_writes(monkeypatch, directory, error):
    """Make `os.replace`, through which every file is written, fail with errno `error` under `directory`."""
    rename = os.replace

    def replace(source, target):
        if Path(target).is_relative_to(directory):
            raise OSError(error, os.strerror(error), str(target))
        rename(source, target)

    monkeypatch.setattr(os, "replace", replace)


def test_prune_on_full_disk_keeps_unpublished_results(operator, monkeypatch):
    for tonnes in (13, 12):
        operator.set_december_mass(2020, tonnes)
        outcome = api.compute_project(operator.portfolio, "boiler")
    (operator.out / "warehouse.duckdb").unlink()
    with monkeypatch.context() as patched:
        fail_writes(patched, operator.out, errno.ENOSPC)
        assert api.prune(operator.portfolio) > (0, 0)
    assert [year.credits for year in api.publish(operator.portfolio, [outcome]).years] == [
        YEAR_CREDITS,
        REDUCED_CREDITS,
    ]


@slow
def test_issue_with_read_only_portfolio_and_default_output_warns(new_operator, monkeypatch):
    with monkeypatch.context() as patched:
        fail_writes(patched, new_operator.portfolio / "ledger", errno.EROFS)
        new_operator.run_successfully("issue", "boiler", 2019)
    assert "could not be written" in new_operator.all_output
    assert new_operator.stdout.splitlines()[-1][-6:] == "r1.zip"
    new_operator.run()
    shutil.rmtree(new_operator.out)
    assert new_operator("issue", "boiler", 2019) == 1


@pytest.mark.parametrize("command", [("issue",), pytest.param(("record", "--quantity", 9), marks=slow)])
def test_entry_with_read_only_portfolio_and_other_output_is_refused(new_operator, tmp_path, monkeypatch, command):
    output_options = ("--out", tmp_path / "other")
    with monkeypatch.context() as patched:
        fail_writes(patched, new_operator.portfolio / "ledger", errno.EROFS)
        assert new_operator(command[0], "boiler", 2019, *command[1:], *output_options) == 1
    assert new_operator.read_ledger(options=output_options) == []
    assert list((tmp_path / "other").rglob("*.zip")) == []


@slow
def test_issue_with_failing_second_pack_issues_nothing(new_operator, monkeypatch):
    new_operator.project.set(build_period_ends("2019-06-30", "2019-12-31")).write()
    write_pack = pack_writer.write_verified_pack

    def fail_second_pack(path, store, source, workspace):
        if source.period_result["period_end"] == "2019-12-31":
            raise KilnledgerError("The pack would not verify.")
        return write_pack(path, store, source, workspace)

    monkeypatch.setattr(pack_writer, "write_verified_pack", fail_second_pack)
    assert new_operator("issue", "boiler", 2019) == 1
    assert "Nothing was issued" in new_operator.all_output
    assert new_operator.read_ledger() == []
    assert list(new_operator.out.rglob("*.zip")) == []


@slow
def test_issue_with_failing_warehouse_write_reports_completed_issuance(new_operator, monkeypatch):
    new_operator.project.set(build_period_ends("2019-06-30", "2019-12-31")).write()
    fail_writes(monkeypatch, new_operator.out / "warehouse.duckdb", errno.ENOSPC)
    assert new_operator("issue", "boiler", 2019) == 1
    assert "The issuance was made" in new_operator.all_output
    assert "Nothing was issued" not in new_operator.all_output
    assert new_operator.read_ledger() == [7107, 7150]


@slow
@pytest.mark.parametrize("period_ends", ["[]", "[2021-03-01]"])
def test_format_1_output_with_new_period_ends_issues_again(tmp_path, capsys, period_ends):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path)
    operator, settings = Operator(create_biomass_plant(tmp_path), capsys), tmp_path / "projects/plant/project.toml"
    settings.write_text(f"period_ends = {period_ends}\n{settings.read_text('utf-8')}", "utf-8")
    operator.run_successfully("run")
    assert operator.read_ledger() == [134]
    assert [project for project, *_ in operator.list_ready_periods()] == ["boiler"]


@slow
@pytest.mark.parametrize(("sample", "within"), [("format-1", ""), ("format-2", "periods")])
def test_earlier_output_lost_is_restored_from_packs(tmp_path, capsys, sample, within):
    shutil.unpack_archive(ROOT / f"tests/formats/{sample}.zip", tmp_path / "portfolio")
    operator = Operator(create_biomass_plant(tmp_path / "portfolio" / within), capsys)
    columns = ("project", "first_day", "revision", "quantity", "debt_deducted", "adaptation_share", "date", "digest")
    before = operator.read_ledger(*columns)
    shutil.move(operator.out / "issued", tmp_path / "sent")
    shutil.rmtree(operator.out)
    operator.run_successfully("restore", *sorted((tmp_path / "sent").rglob("*.zip"), reverse=True))
    assert operator.read_ledger(*columns) == before
    operator.run()
    issued = operator.project.query("select sum(issued_quantity) from vintages")
    assert issued == [(sum(operator.read_ledger()),)]


def test_prune_as_first_command_after_upgrade_keeps_ledger(tmp_path, capsys):
    shutil.unpack_archive(ROOT / "tests/formats/format-1.zip", tmp_path)
    operator = Operator(create_biomass_plant(tmp_path), capsys)
    operator.run_successfully("prune")
    assert operator.read_ledger() == [134]


# Reports


def spy_on_rendering(monkeypatch, failing_project=None):
    """Return a list that records each report rendered from now on, and fail those of `failing_project`."""
    rendered, render = [], report_bundle.render_report_bundle

    def spy(record, *extra_arguments):
        rendered.append((record["project_id"], record["year"]))
        if record["project_id"] == failing_project:
            raise KeyError("last_day")
        return render(record, *extra_arguments)

    monkeypatch.setattr(report_bundle, "render_report_bundle", spy)
    return rendered


def test_rendering_with_one_failing_report_writes_all_others(operator, monkeypatch):
    create_biomass_plant(operator.portfolio, "a-broken").write()
    monkeypatch.delenv("KILNLEDGER_DEBUG")
    monkeypatch.setattr("tempfile.tempdir", str(operator.portfolio.parent))
    spy_on_rendering(monkeypatch, failing_project="a-broken")
    assert operator("run") == 1
    assert "The report for 2021 could not be written" in operator.all_output
    assert all((operator.out / "reports" / page).exists() for page in ("index.html", "boiler/2020/report.html"))


def test_rendering_after_issue_and_run_writes_only_changed_reports(operator, monkeypatch):
    create_biomass_plant(operator.portfolio, "other").write()
    operator.run()
    rendered = spy_on_rendering(monkeypatch)
    operator.run_successfully("issue", "boiler", 2020)
    assert rendered == [("boiler", 2020)]
    assert (operator.out / "reports/boiler/2020/report.html").exists()
    operator.run_successfully("run")
    assert rendered[1:] == [("other", 2021)]


@slow
def test_rendering_after_neutral_change_skips_later_years(new_operator, monkeypatch):
    new_operator.run_successfully("run")
    new_operator.project.files["biomass_2019.csv"] = new_operator.project.files["biomass_2019.csv"].replace(
        ",2019-1,", ",T1,"
    )
    new_operator.project.write()
    rendered = spy_on_rendering(monkeypatch)
    new_operator.run_successfully("run")
    assert rendered == [("boiler", 2019)]
