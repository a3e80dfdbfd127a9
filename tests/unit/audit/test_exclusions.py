"""An ignored file without monitoring records stays out of the pack."""

import hashlib
import json
import re

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli import main
from support.issuing import issue_period
from support.packs import build_json_edit, read_pack_members, repack_members, verify_in_process
from support.plant import Plant, create_biomass_plant, join_lines

PAYROLL = join_lines("date,employee,amount", "2021-03-01,Synthetic Employee,4321")
REASON = "Wages, not monitoring records"


def add_payroll(project):
    project.files["payroll.csv"] = PAYROLL
    return project.set({"exports": [{"files": "payroll.csv", "ignore": REASON}]})


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return add_payroll(create_biomass_plant(tmp_path_factory.mktemp("payroll")))


@pytest.fixture(scope="module")
def pack(project):
    return issue_period(project, 2021).pack


def test_pack_with_ignored_payroll_lacks_its_content(pack):
    assert [name for name, content in read_pack_members(pack).items() if b"Synthetic Employee" in content] == []


def test_pack_with_ignored_payroll_has_its_name_hash_and_reason(pack):
    expected = {"sha256": hashlib.sha256(PAYROLL.encode()).hexdigest(), "size_bytes": len(PAYROLL), "reason": REASON}
    assert json.loads(read_pack_members(pack)["issuance.json"])["excluded"] == {"exports/payroll.csv": expected}


def test_verify_with_excluded_file_compares_documents(pack):
    assert verify_in_process(pack).documents_compared


def test_diff_with_unchanged_excluded_file_lists_no_cause(project, pack):
    assert api.diff(project.portfolio, project.name, 2021).causes == []


def test_verify_with_excluded_file_that_no_mapping_ignores_fails(pack, tmp_path):
    def exclude_fuel(terms, _result):
        terms["excluded"]["exports/fuel.csv"] = terms["excluded"]["exports/payroll.csv"]

    (difference,) = verify_in_process(repack_members(pack, tmp_path, build_json_edit(exclude_fuel))).differences
    assert "exports/fuel.csv" in difference


@pytest.fixture(scope="module")
def plant_with_ignored_records(tmp_path_factory):
    plant = add_payroll(Plant(tmp_path_factory.mktemp("records")))
    for name in ("fuel_loader.csv", "loader.csv"):
        plant.files[name] = join_lines("date,ticket,fuel,quantity,unit", f"2021-03-01,{name},diesel,0.01,t")
    plant.config["exports"].append({"files": "*loader.csv", "ignore": "Another site"})
    return plant


@pytest.fixture(scope="module")
def dry_run(plant_with_ignored_records):
    return issue_period(plant_with_ignored_records, 2021, dry_run=True)


@pytest.mark.parametrize("name", ["exports/fuel_loader.csv", "exports/loader.csv"])
def test_dry_run_with_ignored_records_lists_them_as_packed(dry_run, name):
    assert name in dry_run.packed_files


def test_dry_run_with_ignored_payroll_lists_it_as_excluded(dry_run):
    assert dry_run.excluded_files == {"exports/payroll.csv": REASON}


@pytest.mark.system
def test_dry_run_file_list_equals_issued_pack(plant_with_ignored_records, dry_run):
    members = read_pack_members(issue_period(plant_with_ignored_records, 2021, accept_all="Synthetic").pack)
    assert [f"project/{name}" for name in dry_run.packed_files] == [n for n in members if n.startswith("project/")]


def test_dry_run_command_prints_packed_and_excluded_files(tmp_path, capsys):
    add_payroll(create_biomass_plant(tmp_path)).write()
    main(["issue", str(tmp_path), "boiler", "2021", "--dry-run"])
    assert re.findall(r"Would (pack|exclude) ([\w./]+)", capsys.readouterr().out) == [
        ("pack", "exports/biomass.csv"),
        ("pack", "exports/calibrations.csv"),
        ("pack", "project.toml"),
        ("exclude", "exports/payroll.csv"),
    ]
