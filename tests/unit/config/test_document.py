"""A project.toml that was not saved as UTF-8."""

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.api.project_setup import draft_mapping
from kilnledger.pipelines.config.toml_document import TomlDocument, check_config_encoding
from support.plant import Plant, Year, join_lines

NON_LATIN_CASES = [
    ("cp1251", "Уфа"),
    ("cp1251", "Завод 2"),
    ("gbk", "木炭厂"),
    ("cp949", "숯 공장"),
    ("cp932", "すみやき"),
]
DECODABLE_CASES = [
    ("cp1252", "AÇÃO “É” – «\xa0Été\xa0»… 20 m³/h ±2°C"),
    ("utf-8", "Завод «木炭厂»"),
    ("utf-16", "Завод"),
]


@pytest.mark.parametrize(("encoding", "name"), NON_LATIN_CASES + DECODABLE_CASES)
def test_config_in_any_encoding_loads_and_warns_only_for_non_latin_code_page(tmp_path, encoding, name):
    path = tmp_path / "project.toml"
    path.write_bytes(f'version = "05"\nname = "{name}"\n'.encode(encoding))
    assert TomlDocument.from_file(path, path.name).data["version"] == "05"
    assert [finding.line for finding in check_config_encoding(path, path.name)] == [2] * (
        (encoding, name) in NON_LATIN_CASES
    )


def test_draft_mapping_with_non_latin_code_page_asks_for_utf8(tmp_path):
    plant = Plant(tmp_path, days=("2021-01-01", "2021-12-31"))
    plant.files = {"sent.csv": join_lines("Date,Import (kWh)", "2021-03-13,5")}
    path = plant.write().directory / "project.toml"
    path.write_bytes("# Завод\n".encode("cp1251") + path.read_bytes())
    assert "Save the file as UTF-8" in draft_mapping(plant.portfolio, "plant", "sent.csv").trials[0].findings[0].message


def test_check_with_non_latin_code_page_reports_config_encoding(plant):
    path = plant.write().directory / "project.toml"
    path.write_bytes(path.read_bytes().replace(b"Plant", "Завод".encode("cp1251")))
    (preview,) = api.check(plant.portfolio)
    assert Year(preview.years[2021]).codes("review") == {"config_encoding"}
