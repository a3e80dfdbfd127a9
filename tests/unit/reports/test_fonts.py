"""Names in scripts that the built-in fonts lack."""

import pypdf
import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.audit import pack_examination
from kilnledger.reports import fonts
from support.plant import create_biomass_plant
from support.rendered_reports import get_report_directory, read_result_json

NAME = "โรงถ่าน 木炭厂"


def test_missing_glyph_is_logged_and_noted_in_pdf(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv(fonts.FONT_DIRECTORIES_VARIABLE, str(tmp_path / "no-fonts"))
    plant = create_biomass_plant(tmp_path).set({"name": "Usina São João, Завод, 木炭"})
    plant.run(reports=True)
    assert read_result_json(plant)["fonts"] == {"used": [], "missing": ["木", "炭"]}
    assert "note [glyph_missing] boiler 2021" in caplog.text
    assert "U+6728" in pypdf.PdfReader(get_report_directory(plant) / "report.pdf").pages[1].extract_text()


@pytest.mark.system
def test_pack_with_host_fonts_verifies_without_them(tmp_path, monkeypatch):
    plant = create_biomass_plant(tmp_path).set({"name": NAME}).write()
    issued = api.issue(tmp_path, "boiler", 2021)
    api.render_reports(tmp_path)
    font_usage = read_result_json(plant)["fonts"]
    assert font_usage["missing"] == [], "Install Thai and CJK fonts"
    assert {len(font["sha256"]) for font in font_usage["used"]} == {64}, "Install Thai and CJK fonts"
    assert "木炭厂" in pypdf.PdfReader(get_report_directory(plant) / "report.pdf").pages[0].extract_text()
    monkeypatch.setenv(fonts.FONT_DIRECTORIES_VARIABLE, str(tmp_path / "no-fonts"))
    (scratch := tmp_path / "scratch").mkdir()
    examination = pack_examination.examine_pack(issued.pack, scratch)
    assert examination.differences == []
    assert any("other fonts" in note for note in examination.limits)
