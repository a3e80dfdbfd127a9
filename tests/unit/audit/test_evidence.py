import os
import re
import shutil
from types import SimpleNamespace
from urllib.parse import unquote

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.config.file_inventory import list_input_files
from kilnledger.pipelines.storage.evidence import citation_parser
from support import trials
from support.packs import (
    build_replacement_edit,
    examine_test_pack,
    read_pack_members,
    repack_members,
    verify_in_process,
)
from support.plant import Plant, Year, create_biomass_plant, join_lines

DOCUMENTS = {
    "design.pdf": b"%PDF synthetic design",
    "levantamento/forno é #1.html": b"<script>synthetic_survey()</script>",
    "scale.txt": b"A synthetic certificate",
    "ticket.jpg": b"A synthetic photograph",
    "private.txt": b"Nothing cites this",
}
CITED_DOCUMENTS = {name: content for name, content in DOCUMENTS.items() if name != "private.txt"}
REPORT_PATH = "output/reports/boiler/2021/report.html"
SURVEY = "evidence/levantamento/forno é #1.html"


def write_documents(project, documents=DOCUMENTS):
    project.write()
    for name, content in documents.items():
        (path := project.directory / "evidence" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return project


def check_years(project):
    (preview,) = api.check(project.portfolio)
    return {year: Year(record) for year, record in preview.years.items()}


def read_linked_documents(report):
    """Return the content of each evidence document that `report` links to, by name."""
    hrefs = re.findall(r'href="([^"]*evidence/[^"]*)"', report.read_text("utf-8"))
    paths = [report.parent / unquote(href.partition("#")[0]) for href in hrefs]
    return {path.as_posix().partition("/evidence/")[2]: path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    ("text", "cited"),
    [
        ("evidence/design.pdf#page=31", ("evidence/design.pdf", 31)),
        (" .\\evidence\\old scans\\a.pdf ", ("evidence/old scans/a.pdf", None)),
        ("Evidence/design.pdf", ("Evidence/design.pdf", None)),
        ("Evidence/records are kept on site", None),
        ("PDD B.6.2, see evidence/design.pdf", None),
        ("/evidence/design.pdf", None),
        (0.012, None),
    ],
)
def test_citation_parser_with_any_text_accepts_only_paths(text, cited):
    assert citation_parser.parse_citation(text) == cited


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    """Issue a year that cites a document from a parameter, a declaration, a calibration and a correction."""
    project = create_biomass_plant(tmp_path_factory.mktemp("cited")).set(
        {
            "biomass.energy_tj_per_t": {"value": 0.015, "source": "evidence/design.pdf#page=31"},
            "years.2021.baseline_evidence": SURVEY,
        }
    )
    project.files["calibrations.csv"] = join_lines(
        "dataset,column,due,done,max_error_pct,certificate", "biomass,mass_t,2021-01-01,2021-01-01,1,evidence/scale.txt"
    )
    project.files["corrections.csv"] = join_lines(
        "file,line,column,was,becomes,reason,approved_by", "biomass.csv,2,mass_t,10000,9000,evidence/ticket.jpg,Manager"
    )
    pack = api.issue(write_documents(project).portfolio, "boiler", 2021).pack
    return SimpleNamespace(portfolio=project.portfolio, pack=pack, report=project.portfolio / REPORT_PATH)


@pytest.fixture
def changed_portfolio(issued, tmp_path):
    """A copy of the issued portfolio with a cited and an uncited document edited, and a cited one removed."""
    portfolio = shutil.copytree(issued.portfolio, tmp_path / "portfolio")
    evidence_directory = portfolio / "projects/boiler/evidence"
    (evidence_directory / "design.pdf").write_bytes(b"%PDF revised")
    (evidence_directory / "private.txt").write_bytes(b"Nothing cites this either")
    (evidence_directory / "scale.txt").unlink()
    return portfolio


@pytest.mark.system
def test_pack_omits_uncited_document(issued):
    assert not any(b"private" in name.encode() + content for name, content in read_pack_members(issued.pack).items())


@pytest.mark.system
def test_published_report_links_cited_documents(issued):
    assert read_linked_documents(issued.report) == CITED_DOCUMENTS


@pytest.mark.system
def test_packed_report_links_cited_documents(issued, tmp_path):
    shutil.unpack_archive(issued.pack, tmp_path)
    assert read_linked_documents(tmp_path / "reports/report.html") == CITED_DOCUMENTS


@pytest.mark.system
def test_report_recomputed_by_verify_links_cited_documents(issued, tmp_path):
    assert examine_test_pack(issued.pack, tmp_path / "recomputed").differences == []
    assert read_linked_documents(tmp_path / "recomputed/report.html") == CITED_DOCUMENTS


@pytest.mark.system
def test_report_citation_shows_page_and_supported_key(issued):
    html = issued.report.read_text("utf-8")
    assert 'design.pdf#page=31"' in html
    assert "biomass.energy_tj_per_t" in html


@pytest.mark.system
def test_report_with_cited_html_document_links_it_as_download(issued):
    html = issued.report.read_text("utf-8")
    assert "synthetic_survey" not in html
    assert re.search(r"<a [^>]*1\.html[^>]*download", html)


@pytest.mark.system
def test_verify_with_replaced_document_fails(issued, tmp_path):
    edit = build_replacement_edit("project/evidence/design.pdf", b"synthetic", b"another")
    altered_pack = repack_members(issued.pack, tmp_path, edit)
    assert "evidence/design.pdf is not the file" in verify_in_process(altered_pack).differences[0]


@pytest.mark.system
def test_diff_with_changed_documents_lists_only_cited_ones(changed_portfolio):
    causes = api.diff(changed_portfolio, "boiler", 2021).causes
    assert causes == [("evidence/design.pdf changed", 0), ("evidence/scale.txt removed", 0)]


@pytest.mark.system
def test_issued_report_with_changed_documents_links_originals_until_revised(changed_portfolio):
    report = changed_portfolio / REPORT_PATH
    api.run(changed_portfolio)
    api.prune(changed_portfolio)
    shutil.rmtree(report.parent)
    api.run(changed_portfolio)
    assert read_linked_documents(report) == CITED_DOCUMENTS
    assert api.issue(changed_portfolio, "boiler", 2021, accept_all="It was lost").revision == 2
    assert read_linked_documents(report)["design.pdf"] == b"%PDF revised"
    assert not (report.parent / "evidence/scale.txt").exists()


def test_document_missing_is_reviewed_in_citing_years(tmp_path):
    cited = {
        2017: "evidence/desing.pdf#page=2",
        2018: "evidence/../project.toml",
        2019: "evidence/linked.toml",
        2020: "evidence/minutes.docx",
    }
    project = create_biomass_plant(tmp_path, years=range(2016, 2022)).set(
        {
            "biomass.energy_tj_per_t": {"value": 0.015, "source": "evidence/design.pdf"},
            "years.2021.biomass.energy_tj_per_t": {"value": 0.015, "source": "A laboratory's report"},
            **{f"years.{year}.baseline_evidence": path for year, path in cited.items()},
        }
    )
    write_documents(project)
    (project.directory / "evidence/linked.toml").symlink_to(project.directory / "project.toml")
    years = check_years(project)
    assert [year for year in years if "evidence_missing" in years[year].codes("review")] == list(cited)
    assert "Did you mean evidence/design.pdf?" in years[2017].message("evidence_missing")
    assert "cannot leave" in years[2018].message("evidence_missing")
    assert "is a link that leads outside" in years[2019].message("evidence_missing")
    assert "Did you mean" not in years[2020].message("evidence_missing")
    assert ["evidence" in years[year].record["details"] for year in (2016, 2021)] == [True, False]


def test_citation_in_study_declaration_or_gwp_is_listed(tmp_path):
    plant = trials.add_regression_study(Plant(tmp_path)).set(
        {"declarations.scrapping": "evidence/scale.txt", "gwp": {"value": "SAR", "source": "evidence/design.pdf"}}
    )
    plant.files["studies/trial/study.toml"] += 'description = "evidence/ticket.jpg"\n'
    rows = check_years(write_documents(plant))[2021].record["details"]["evidence"]
    assert {(row["file"], row["supports"]) for row in rows if row["sha256"]} == {
        ("evidence/scale.txt", "project.toml: declarations.scrapping"),
        ("evidence/design.pdf", "project.toml: gwp"),
        ("evidence/ticket.jpg", "studies/trial/study.toml: description"),
    }


def test_exports_directory_as_symlink_is_reported_as_link(tmp_path):
    project = create_biomass_plant(tmp_path / "portfolio").write()
    (project.directory / "exports").rename(tmp_path / "share")
    (project.directory / "exports").symlink_to(tmp_path / "share")
    messages = [finding["message"] for finding in check_years(project)[2021].record["findings"]]
    assert any(message.startswith("exports/ is a link") for message in messages), messages


def test_inventory_with_latin_1_names_and_suites_lists_all(tmp_path):
    directory = tmp_path / "projects/plant"
    for path in (
        directory / "expectations/fuel.json",
        tmp_path / "expectations/fuel.json",
        directory / "exports/é.csv",
    ):
        path.parent.mkdir(parents=True)
        path.write_text("{}")
    for name in ("ç.csv", "é.csv"):
        (directory / "exports" / os.fsdecode(name.encode("latin-1"))).write_text("{}")
    assert [(file.name, bool(file.problem)) for file in list_input_files(directory)] == [
        ("expectations/fuel.json", False),
        ("exports/ç.csv", False),
        ("exports/é.csv", True),
        ("portfolio/expectations/fuel.json", False),
    ]


def test_evidence_path_within_sentence_is_reported(tmp_path):
    project = write_documents(
        create_biomass_plant(tmp_path).set({"years.2021.baseline_evidence": "See evidence/design.pdf"})
    )
    year = check_years(project)[2021]
    assert year.status == "ok"
    assert "evidence_not_cited" in year.codes("note")
