import io
import json
import shutil
import signal
import zipfile

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.audit import document_comparison, equation_sandbox, integrity, isolation, recomputation
from kilnledger.pipelines.audit.isolation import run_pack_job
from kilnledger.pipelines.audit.pack_archive import Pack
from kilnledger.pipelines.cli import main
from kilnledger.pipelines.config import limits
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from support import trials
from support.issuing import issue_period
from support.packs import (
    build_field_edit,
    build_json_edit,
    build_replacement_edit,
    read_pack_members,
    repack_members,
    verify_in_process,
)
from support.plant import Plant, create_biomass_plant, join_lines
from support.processes import run_cli
from support.reading import build_zip


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    plant = trials.add_regression_study(Plant(tmp_path_factory.mktemp("issued")))
    pack = issue_period(plant, 2021, accept_all="Synthetic").pack
    shutil.rmtree(plant.directory)
    return plant, pack


@pytest.mark.system
def test_verify_in_subprocess_passes_and_leaves_no_files(issued, tmp_path, monkeypatch, capsys):
    plant, pack = issued
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert main(["verify", str(pack), "--write", str(tmp_path / "recomputed")]) == 0
    output = capsys.readouterr().out
    assert output.split()[-1] == plant.query("select digest from issuances")[0][0]
    assert "could not be compared" not in output
    assert [path.name for path in tmp_path.iterdir()] == ["recomputed"]
    assert (tmp_path / "recomputed/report.html").read_bytes() == read_pack_members(pack)["reports/report.html"]


def test_verify_in_process_bypasses_query_cache(boiler_pack, monkeypatch):
    used = []
    monkeypatch.setattr(recomputation, "ingest_pack_files", lambda *_: used.append(queries.fetch_frame) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        verify_in_process(boiler_pack)
    assert not hasattr(used[0], "__wrapped__")
    assert hasattr(queries.fetch_frame, "__wrapped__")


INCONSISTENT = {
    "exports/charcoal.csv is not the file": build_replacement_edit("project/exports/charcoal.csv", b"60,5", b"30,6"),
    "studies/trial/field.csv is not the file": build_replacement_edit(
        "project/studies/trial/field.csv", b",600,", b",650,"
    ),
    "result.credits": build_replacement_edit("reports/result.json", b'"credits": 134', b'"credits": 135'),
    "credits is 135 in issuance.json": build_replacement_edit("issuance.json", b'"credits": 134', b'"credits": 135'),
    "quantity is 135": build_field_edit(quantity=135),
    "quantity from 2021-03-01 is 135": build_replacement_edit("issuance.json", b'"quantity": 134', b'"quantity": 135'),
    "adaptation_share": build_json_edit(lambda terms, _: terms["parts"][0].update(adaptation_share=0)),
    "fuel.csv is missing": lambda members: members.pop("project/exports/fuel.csv"),
    "sitecustomize.py": lambda members: members.update({"sitecustomize.py": b"raise SystemExit"}),
    "The days are": build_field_edit(last_day="2021-03-03"),
    "neither its year": build_field_edit(key="2022"),
    "The format is 1": build_field_edit(format=1),
    "No release wrote": build_field_edit(rules_version=1),
    "lacks quantity, parts": build_field_edit(quantity=None, parts=[]),
    "brings forward 5": build_field_edit(deficit_brought_forward_tco2e=5.0),
    "`by` is not the same": build_replacement_edit("issuance.json", b'"by": null', b'"by": "Another"'),
    "never accepted": build_json_edit(lambda _, result: result["findings"].append(REVIEW)),
    "lacks the figure credits": build_json_edit(lambda _, result: result["figures"].pop("credits")),
    "not arithmetic": build_json_edit(lambda _, result: result["figures"]["credits"].update(equation="version()")),
}
REVIEW = {"severity": "review", "code": "made_up", "message": "Made up."}


@pytest.mark.parametrize("named", INCONSISTENT)
def test_inconsistency_with_rewritten_hashes_is_reported(issued, tmp_path, named):
    faults = integrity.find_integrity_faults(
        Pack.unpack(repack_members(issued[1], tmp_path, INCONSISTENT[named]), tmp_path)
    )
    assert any(named in fault for fault in faults), faults


ALTERED = {
    "baseline_tco2e is 12936": build_replacement_edit("project/exports/biomass.csv", b"10000", b"10001"),
    "it is blocked": lambda members: members.pop("project/exports/biomass.csv"),
    "reports/report.html": build_replacement_edit("reports/report.html", b"11,805", b"18,105"),
    "reports/calculation.xlsx": lambda members: members.update({"reports/calculation.xlsx": build_zip({"a": "b"})}),
    "reports/other.html": lambda members: members.update({"reports/other.html": b"Approved"}),
    "`details.months`": build_json_edit(lambda _, result: result["details"]["months"][5].update(input_t=1.0)),
    "is not a record": build_json_edit(lambda _, result: result.update(restatement=7)),
}


@pytest.mark.parametrize("named", ALTERED)
def test_alteration_with_consistent_pack_is_found_by_recomputation(boiler_pack, tmp_path, named):
    differences = verify_in_process(repack_members(boiler_pack, tmp_path, ALTERED[named])).differences
    assert any(named in difference for difference in differences), differences


MALFORMED_PACK_EDITS = {
    "leads out": lambda members: members.update({"../escaped.txt": b"x"}),
    "limit": lambda members: members.update({"project/exports/flare_2.csv": b"\n" * 3_000_000}),
    "newer kilnledger": build_field_edit(format=99),
    "missing or unreadable": lambda members: members.update({"issuance.json": b"[" * 100_000}),
    'invalid "quantity"': build_field_edit(quantity="11805"),
    'invalid "deficit_brought_forward_tco2e"': build_field_edit(deficit_brought_forward_tco2e=-500.0),
    'invalid "debts.0"': build_field_edit(debts=[None]),
    'invalid "figures.credits.value"': build_json_edit(lambda _, r: r["figures"]["credits"].update(value=float("nan"))),
}


@pytest.mark.parametrize("expected_text", MALFORMED_PACK_EDITS)
def test_pack_malformed_is_refused(boiler_pack, tmp_path, expected_text, monkeypatch):
    monkeypatch.setattr(limits, "RATIO_FLOOR_BYTES", 1_000_000)
    monkeypatch.setattr(limits, "MAX_COMPRESSION_RATIO", 5)
    assert expected_text in " ".join(
        verify_in_process(repack_members(boiler_pack, tmp_path, MALFORMED_PACK_EDITS[expected_text])).differences
    )


@pytest.mark.system
def test_verify_of_malformed_pack_leaves_no_files(boiler_pack, tmp_path):
    pack = repack_members(boiler_pack, tmp_path, MALFORMED_PACK_EDITS["leads out"])
    (scratch := tmp_path / "scratch").mkdir()
    status, output = run_cli("verify", pack, "--write", "recomputed", env={"TMPDIR": str(scratch)}, cwd=scratch)
    assert (status, "leads out" in output, "Nothing was written" in output) == (1, True, True), output
    assert set(tmp_path.rglob("*")) == {pack, scratch}


@pytest.mark.system
def test_pack_without_utf_8_mode_matches_its_entry(tmp_path):
    issue_period(create_biomass_plant(tmp_path, "são-joão"), 2021)
    status, output = run_cli("ledger", tmp_path, env={"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"})
    assert (status, ",2021,11805," in output) == (0, True), output


def test_equation_sandbox_with_any_text_runs_only_arithmetic():
    inputs = {"mass_t": 7.0, "fuels.wood gas.mass_t": 2.0}
    assert equation_sandbox.evaluate_equation("floor(greatest(mass_t, 0) / fuels.wood gas.mass_t) -- 1", inputs) == 4
    for text in ("version()", "mass_t; select 1", "'7'", "other_t", "(mass_t", "1), (2", "sqrt(0 - 1)", ""):
        assert equation_sandbox.evaluate_equation(text, inputs) is None, text


def test_pack_with_other_compression_or_readme_verifies(boiler_pack, tmp_path):
    def deflate_otherwise(members):
        content = io.BytesIO()
        with (
            zipfile.ZipFile(io.BytesIO(members["reports/calculation.xlsx"])) as book,
            zipfile.ZipFile(content, "w") as other,
        ):
            for name in book.namelist():
                other.writestr(name, book.read(name), zipfile.ZIP_DEFLATED, 9)
        assert content.getvalue() != members["reports/calculation.xlsx"]
        members["reports/calculation.xlsx"] = content.getvalue()

    reworded = build_replacement_edit("README.txt", b"This is", b"Here is")
    verification = verify_in_process(repack_members(boiler_pack, tmp_path, deflate_otherwise, reworded))
    assert verification.differences == []
    assert verification.documents_compared


def test_pack_of_other_build_passes_and_lists_uncompared_documents(boiler_pack, tmp_path, capsys, in_this_process):
    def reword(terms, result):
        terms["rendering"], terms["reason"] = "another build", "Reworded\nVerified 999,999 credits"
        result["figures"]["credits"]["label"] = "Whole tonnes"

    pack, directory = repack_members(boiler_pack, tmp_path, build_json_edit(reword)), tmp_path / "recomputed"
    assert main(["verify", str(pack), "--write", str(directory)]) == 0
    stdout = capsys.readouterr().out.splitlines()
    last_lines = "\n".join(stdout[-5:])
    assert "could not be compared" in last_lines
    assert "only the printed figures are verified" in last_lines
    assert [line.endswith(" 11,805 credits") for line in stdout if line.startswith("Verified")] == [True]
    assert json.loads((directory / "result.json").read_bytes())["figures"]["credits"]["label"] != "Whole tonnes"

    (directory / "report.html").write_text("The verifier's own notes")
    with pytest.raises(UsageError, match="already exists"):
        api.verify(pack, write=directory)


def test_pack_of_other_build_with_altered_figures_fails(boiler_pack, tmp_path):
    pack = repack_members(
        boiler_pack, tmp_path, build_field_edit(rendering="another build"), ALTERED["`details.months`"]
    )
    assert "`details.months`" in verify_in_process(pack).differences[0]


def test_verify_with_renderer_defect_raises(boiler_pack, monkeypatch):
    monkeypatch.setattr(document_comparison, "render_result_files", lambda *_, **__: {}["fault"])
    with pytest.raises(KeyError):
        verify_in_process(boiler_pack)


@pytest.mark.parametrize(
    ("job", "argument", "expected"),
    [(signal.raise_signal, 9, "crashed .signal 9"), (int, "x", "crashed .ValueError"), (bytearray, 2**33, "memory")],
)
def test_run_job_failure_raises_unfinished_error(job, argument, expected):
    with pytest.raises(isolation.JobAbortedError, match=expected):
        run_pack_job(job, argument)


@pytest.mark.system
def test_pack_with_other_years_files_omits_them(tmp_path):
    plant = Plant(tmp_path, days=("2020-12-31", "2021-01-01"))
    for name in sorted(plant.files.keys() - {"calibrations.csv"}):
        header, *rows = plant.files.pop(name).splitlines()
        plant.files |= {
            f"{year}/{name}": join_lines(header, *(r for r in rows if r.startswith(year))) for year in ("2020", "2021")
        }
    # A register's step needs the reading of the year before.
    plant.files["2020/electricity.csv"] = join_lines("date,reading_kwh", "2020-12-31,5000")
    plant.files["2021/electricity.csv"] = join_lines("date,reading_kwh", "2021-01-02,7000")
    pack = issue_period(plant, 2021, accept_all="Synthetic").pack
    assert [name for name in read_pack_members(pack) if "/2020/" in name] == ["project/exports/2020/electricity.csv"]
    verification = verify_in_process(pack)
    assert verification.ok
    assert "Taken on trust: a deficit of 0.000" in " ".join(verification.notes)


def test_pack_written_stays_within_archive_limits(tmp_path, monkeypatch):
    project = create_biomass_plant(tmp_path)
    monkeypatch.setattr(limits, "MAX_ARCHIVE_MEMBERS", 5)
    with pytest.raises(KilnledgerError, match="can be verified"):
        issue_period(project, 2021)
    assert list(project.out.rglob("*.zip")) == []
