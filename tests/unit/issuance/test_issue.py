import json
import shutil
import zipfile
from types import SimpleNamespace

import pytest
from pytest import approx

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.storage.format_version import FORMAT
from support.packs import verify_in_process
from support.plant import Plant, create_ten_year_plant


def issue_year(plant, year=2021, **options):
    return api.issue(plant.write().portfolio, plant.name, year, **options)


@pytest.fixture(scope="module")
def first_issue(tmp_path_factory):
    """One of its exports is in UTF-16."""
    plant = Plant(tmp_path_factory.mktemp("first"))
    plant.files["fuel.csv"] = plant.files["fuel.csv"].encode("utf-16")
    issue_year(plant)
    return plant


@pytest.fixture
def issued_plant(plant, first_issue):
    shutil.copytree(first_issue.portfolio, plant.portfolio)
    plant.files = dict(first_issue.files)
    return plant


def test_issue_of_blocked_year_is_refused(plant):
    del plant.files["fuel.csv"]
    with pytest.raises(KilnledgerError, match="blocked"):
        issue_year(plant, accept_all="Anyway")
    assert not (plant.out / "issued").exists()


@pytest.mark.system
def test_issue_with_review_findings_requires_reported_reasons(plant):
    plant.set({"declarations": None, "gas.max_methane_kg_h": None})
    with pytest.raises(KilnledgerError, match="capacity_missing"):
        issue_year(plant, accept={"declaration_missing": "In the design document"})
    with pytest.raises(KilnledgerError, match="reason"):
        issue_year(plant, accept_all=" ")
    issue_year(plant, accept={"declaration_missing": "In the design document"}, accept_all="The log has no gaps")
    report = (plant.out / "reports/plant/2021/report.html").read_text("utf-8")
    assert "In the design document" in report
    assert "The log has no gaps" in report


def test_pack_after_issue_holds_identical_exports(first_issue):
    plant = first_issue
    with zipfile.ZipFile(plant.out / "issued/plant/2021/plant-2021-r1.zip") as pack:
        for path in plant.directory.rglob("*.*"):
            assert pack.read(f"project/{path.relative_to(plant.directory)}") == path.read_bytes()
        assert pack.read("reports/report.pdf") == (plant.out / "reports/plant/2021/report.pdf").read_bytes()
        assert json.loads(pack.read("manifest.json"))["format"] == FORMAT


def test_issue_repeated_without_changes_returns_existing_issuance(issued_plant):
    issuance = issue_year(issued_plant)
    assert not issuance.new
    assert issuance.credits == 197


@pytest.fixture(scope="module")
def restated_plant(first_issue, tmp_path_factory):
    """A copy of the issued plant, run again with one more fuel file and a higher grid factor."""
    plant = Plant(shutil.copytree(first_issue.portfolio, tmp_path_factory.mktemp("restated") / "portfolio"))
    plant.files = first_issue.files | {"fuel_late.csv": "date,fuel,quantity,unit\n2021-03-01,diesel,1,t\n"}
    plant.set({"electricity.co2_t_per_mwh": 1.5}).run(reports=True)
    return plant


def test_warehouse_after_file_change_keeps_issued_credits_and_lists_restatement(restated_plant):
    assert restated_plant.query("select credits from emission_reductions") == [(197,)]
    assert restated_plant.query("select issued_credits, credits from restatements") == [(197, 192)]


@pytest.mark.parametrize(("name", "expected_credits"), [("result.json", 197), ("restatement/result.json", 192)])
def test_reports_after_file_change_have_issued_and_restated_credits(restated_plant, name, expected_credits):
    result_path = restated_plant.out / "reports/plant/2021" / name
    assert json.loads(result_path.read_text("utf-8"))["credits"] == expected_credits


def test_diff_after_file_change_lists_each_cause_with_its_impact(restated_plant):
    assert api.diff(restated_plant.portfolio, "plant", 2021).causes == [
        ("project.toml, electricity.co2_t_per_mwh: 0.5 → 1.5", approx(-2)),
        ("exports/fuel_late.csv added", approx(-3.23884)),
    ]


@pytest.fixture(scope="module")
def revised(restated_plant, tmp_path_factory):
    """A copy of the restated plant, and the revision that was issued from it."""
    plant = Plant(shutil.copytree(restated_plant.portfolio, tmp_path_factory.mktemp("revised") / "portfolio"))
    return SimpleNamespace(plant=plant, issuance=api.issue(plant.portfolio, "plant", 2021))


def test_revision_after_file_change_supersedes_first_issuance(revised):
    assert revised.issuance.revision == 2
    assert revised.plant.query("select revision, quantity, superseded from issuances") == [
        (1, 197, True),
        (2, 192, False),
    ]


def test_revision_after_file_change_clears_restatement(revised):
    assert revised.plant.query("from restatements") == []


def test_revision_leaves_first_pack_unchanged(first_issue, revised):
    pack_path = "issued/plant/2021/plant-2021-r1.zip"
    assert (revised.plant.out / pack_path).read_bytes() == (first_issue.out / pack_path).read_bytes()


def test_ledger_csv_after_revision_lists_only_the_revision(revised):
    header, row = (line.split(",") for line in api.ledger(revised.plant.portfolio).splitlines())
    assert header[:5] == ["project", "vintage", "quantity", "date", "adaptation_share"]
    assert row[:3] == ["plant", "2021", "192"]
    assert row[4] == "4"
    assert row[6] == revised.issuance.digest


def test_issued_year_without_exports_stays_published(issued_plant):
    plant = issued_plant
    plant.files.clear()
    plant.run(reports=True)
    api.prune(plant.portfolio)
    api.publish(plant.portfolio, rebuild=True)
    assert plant.query("select credits, (select count(*) from flare) from emission_reductions") == [(197, 576)]
    assert plant.query("select status from restatements") == [("blocked",)]


@pytest.mark.system
def test_pack_after_negative_year_states_deficit(tmp_path):
    plant = create_ten_year_plant(tmp_path)
    issued = issue_year(plant, 2016, accept_all="One day's records")
    with zipfile.ZipFile(issued.pack) as pack:
        assert json.loads(pack.read("issuance.json"))["deficit_brought_forward_tco2e"] == approx(48.73884)
    assert issued.credits == 51
    assert verify_in_process(issued.pack).differences == []


@pytest.mark.system
def test_acceptance_with_larger_finding_does_not_carry_over(plant, capsys):
    plant.log("03-01 00:00", "03-01 04:00", None).write()
    assert (
        main(["issue", str(plant.portfolio), "plant", "2021", "--accept-all", "Logger away", "--by", "Operator"]) == 0
    )
    # Four hours at 100 kg/h, where 3.58 would have escaped.
    assert "Accepted flare_gaps (impact 8.1 tCO2e)" in capsys.readouterr().out
    revision = issue_year(plant.set({"electricity.co2_t_per_mwh": 0.6}))
    assert revision.revision == 2
    assert [(acceptance["reason"], acceptance["by"]) for acceptance in revision.accepted] == [
        ("Logger away", "Operator")
    ]
    with pytest.raises(KilnledgerError, match="not the finding that was accepted before"):
        issue_year(plant.log("03-01 04:00", "03-01 08:00", None))


def test_diff_with_invalid_setting_gives_one_line_error(issued_plant):
    plant = issued_plant
    plant.set({"electricity.co2_t_per_mvh": 1}).write()
    with pytest.raises(KilnledgerError, match=r"^project.toml line \d+: .* Did you mean co2_t_per_mwh\?$"):
        api.diff(plant.portfolio, "plant", 2021)
