"""While a trace of an issuance is unaccounted for, nothing is issued, and a documented command recovers."""

import datetime as dt
import json
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from kilnledger.pipelines.publish import dashboard_data
from kilnledger.pipelines.storage.entry_schema import chain_entry
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.published_state import State
from support.issuing import create_monthly_biomass_plant, read_project_ledger
from support.packs import verify_in_process

YEARS, YEAR_CREDITS = (2019, 2020), 14_258
ENTRIES = "ledger/entries.jsonl"
PACK = "issued/boiler/2019/boiler-2019-r1.zip"
CORRUPTIONS = {
    "zero_filled": lambda content: bytes(len(content)),
    "empty": lambda content: b"",
    "truncated": lambda content: content[:200],
}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A portfolio whose 2019 is issued."""
    project = create_monthly_biomass_plant(tmp_path_factory.mktemp("template"), years=YEARS).write()
    api.issue(project.portfolio, "boiler", 2019)
    return project


def clone_project(project, directory):
    shutil.copytree(project.portfolio, directory)
    return create_monthly_biomass_plant(directory, years=YEARS)


@pytest.fixture
def project(template, tmp_path):
    return clone_project(template, tmp_path / "portfolio")


@pytest.fixture
def clone(template, tmp_path):
    return clone_project(template, tmp_path / "clone")


def lose_output_and_corrupt_ledger(project, corruption):
    shutil.rmtree(project.out)
    path = project.portfolio / ENTRIES
    path.write_bytes(CORRUPTIONS[corruption](path.read_bytes()))


def merge_ledgers(project, clone):
    """Merge as git does, with its conflict markers left in the file, and run `restore`."""
    path = project.portfolio / ENTRIES
    path.write_bytes(b"<<<<<<< HEAD\n%b=======\n%b>>>>>>> clone\n" % (path.read_bytes(), read_entries_file(clone)))
    shutil.copytree(clone.portfolio / "ledger/weighings", path.with_name("weighings"), dirs_exist_ok=True)
    api.restore(project.portfolio)


def read_entries_file(project):
    return (project.portfolio / ENTRIES).read_bytes()


def list_quantities(project, column="quantity"):
    return [int(row[column]) for row in read_project_ledger(project)]


def assert_audit_fails(project):
    with pytest.raises(KilnledgerError, match="fails its audit"):
        api.ledger(project.portfolio)
    with pytest.raises(KilnledgerError, match="fails its audit"):
        api.issue(project.portfolio, "boiler", 2019, accept_all="Test")


@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_restore_without_any_copy_or_pack_refuses(project, corruption):
    lose_output_and_corrupt_ledger(project, corruption)
    with pytest.raises(KilnledgerError, match="--accept-loss"):
        api.restore(project.portfolio)
    assert_audit_fails(project)


def test_restore_with_zero_filled_ledger_as_only_trace_refuses(project):
    lose_output_and_corrupt_ledger(project, "zero_filled")
    for name in ("weighings", "hashes"):
        shutil.rmtree(project.portfolio / "ledger" / name, ignore_errors=True)
    with pytest.raises(KilnledgerError, match="--accept-loss"):
        api.restore(project.portfolio)


@pytest.mark.system
@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_restore_with_pack_recovers_for_every_output(project, template, tmp_path, corruption):
    lose_output_and_corrupt_ledger(project, corruption)
    api.restore(project.portfolio, [template.out / PACK])
    assert list_quantities(project) == [YEAR_CREDITS]
    shutil.rmtree(project.out)
    assert api.restore(project.portfolio, out=tmp_path / "second").entries == 1


@pytest.mark.system
def test_restore_with_pack_of_other_days_refuses(project, clone):
    other_pack = api.issue(clone.portfolio, "boiler", 2020).pack
    lose_output_and_corrupt_ledger(project, "empty")
    with pytest.raises(KilnledgerError, match="2019-01-15 to 2019-12-15"):
        api.restore(project.portfolio, [other_pack])


def test_restore_with_accepted_loss_allows_recording_the_days(project):
    lose_output_and_corrupt_ledger(project, "zero_filled")
    assert main(["restore", str(project.portfolio), "--accept-loss", "Disk failure"]) == 0
    api.record(project.portfolio, "boiler", 2019, quantity=14_000)
    assert list_quantities(project) == [14_000]


def test_restore_with_utf16_ledger_recovers_the_entry(project):
    shutil.rmtree(project.out)
    (project.portfolio / ENTRIES).write_text(read_entries_file(project).decode(), "utf-16")
    api.restore(project.portfolio)
    assert list_quantities(project) == [YEAR_CREDITS]


def test_audit_with_last_record_cut_off_fails(project):
    before = read_entries_file(project)
    api.record(project.portfolio, "boiler", 2019, quantity=14_000)
    (project.portfolio / ENTRIES).write_bytes(before)
    shutil.rmtree(project.out)
    with pytest.raises(KilnledgerError, match="--accept-loss"):
        api.restore(project.portfolio)


def test_conflict_copy_with_other_entry_fails_audit_until_restored(project, clone):
    api.record(clone.portfolio, "boiler", 2020, quantity=9000)
    (project.portfolio / "ledger/entries (conflicted copy).jsonl").write_bytes(read_entries_file(clone))
    assert_audit_fails(project)
    api.restore(project.portfolio)
    assert list_quantities(project) == [YEAR_CREDITS, 9000]


@pytest.fixture
def disputed_project(project, clone):
    api.record(project.portfolio, "boiler", 2019, quantity=14_000)
    api.withdraw(clone.portfolio, "boiler", 2019, reason="Test")
    merge_ledgers(project, clone)
    return project


def test_record_merged_with_withdrawal_fails_audit_until_recorded_again(disputed_project):
    assert_audit_fails(disputed_project)
    api.record(disputed_project.portfolio, "boiler", 2019, quantity=14_000)
    assert list_quantities(disputed_project, "registry_quantity") == [14_000]


@pytest.mark.system
def test_record_merged_with_withdrawal_and_then_withdrawn_frees_the_days(disputed_project):
    api.withdraw(disputed_project.portfolio, "boiler", 2019, reason="The registry issued nothing")
    assert read_project_ledger(disputed_project) == []


@pytest.mark.system
def test_record_merged_with_lower_revision_keeps_debt_and_fails_audit_until_recorded_again(project, clone):
    api.record(project.portfolio, "boiler", 2019, quantity=YEAR_CREDITS)
    for copy in (project, clone):
        copy.files["biomass_2019.csv"] = copy.files["biomass_2019.csv"].replace(",1012", ",912")
        copy.write()
    api.issue(clone.portfolio, "boiler", 2019)
    merge_ledgers(project, clone)
    assert_audit_fails(project)
    api.record(project.portfolio, "boiler", 2019, quantity=YEAR_CREDITS)
    assert api.issue(project.portfolio, "boiler", 2020).credits == YEAR_CREDITS - 118


@pytest.mark.system
def test_year_issued_in_two_clones_counts_once_and_fails_audit_until_withdrawn(project, clone):
    for copy, author in ((project, "First"), (clone, "Second")):
        api.issue(copy.portfolio, "boiler", 2020, by=author)
    first_hash = read_project_ledger(project)[-1]["entry_hash"]
    merge_ledgers(project, clone)
    assert_audit_fails(project)
    assert project.query("select sum(quantity) from issuances where not superseded") == [(2 * YEAR_CREDITS,)]
    assert project.query("select sum(issued_quantity) from vintages") == [(2 * YEAR_CREDITS,)]
    totals = dashboard_data.build_dashboard(State.load(ObjectStore(project.out)), dt.date.today())["totals"]
    assert totals["claimed"] == 2 * YEAR_CREDITS
    arguments = ["withdraw", str(project.portfolio), "boiler", "2020", "--reason", "Duplicate"]
    assert main([*arguments, "--entry", first_hash[:12]]) == 0
    assert [row["issued_by"] for row in read_project_ledger(project)] == ["none given", "Second"]


@pytest.mark.system
def test_plant_issued_under_two_names_in_two_clones_fails_audit(project, tmp_path):
    renamed = create_monthly_biomass_plant(tmp_path / "renamed", "renamed", YEARS).write()
    api.issue(renamed.portfolio, "renamed", 2019)
    merge_ledgers(project, renamed)
    assert_audit_fails(project)
    assert project.query("select sum(quantity) from issuances where not superseded") == [(YEAR_CREDITS,)]
    api.withdraw(project.portfolio, "renamed", 2019, reason="Duplicate")
    assert list_quantities(project) == [YEAR_CREDITS]


@pytest.mark.parametrize(
    "write_entry",
    [
        lambda portfolio: api.issue(portfolio, "boiler", 2020, by="Jo\udce3o"),
        lambda portfolio: api.withdraw(portfolio, "boiler", 2019, reason="Revis\udce3o"),
        lambda portfolio: api.record(portfolio, "boiler", 2019, quantity=1, serials="\udcff"),
        lambda portfolio: api.record(portfolio, "boiler", 2019, quantity=1, on=dt.date(1007, 3, 1)),
    ],
)
def test_invalid_entry_is_not_written(project, write_entry):
    before = read_entries_file(project)
    with pytest.raises(UsageError):
        write_entry(project.portfolio)
    assert read_entries_file(project) == before


@pytest.mark.system
def test_ledger_with_invalid_entry_of_format_3_issues_again(tmp_path):
    project = create_monthly_biomass_plant(tmp_path, years=YEARS).write()
    api.record(project.portfolio, "boiler", 2019, quantity=9000)
    invalid_fields = {"format": 3, "by": "Jo\udce3o", "issued_on": "1007-03-01"}
    entry = chain_entry(json.loads(read_entries_file(project)) | invalid_fields, "")
    for directory in (project.out, project.portfolio / "ledger"):
        shutil.rmtree(directory)
    (project.portfolio / "ledger").mkdir()
    (project.portfolio / ENTRIES).write_text(json.dumps(entry) + "\n")
    api.restore(project.portfolio)
    assert verify_in_process(api.issue(project.portfolio, "boiler", 2020).pack).ok
    assert read_project_ledger(project)[0]["issued_by"] == "Jo\N{REPLACEMENT CHARACTER}o"
    assert read_project_ledger(project)[0]["entry_hash"] == entry["hash"]
