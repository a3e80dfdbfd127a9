"""project.toml's errors name the line and the remedy."""

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.config.file_inventory import list_input_files
from kilnledger.pipelines.config.project_loader import load_project
from kilnledger.pipelines.config.toml_document import ConfigError, check_config_encoding
from kilnledger.pipelines.emissions import project_inputs
from kilnledger.pipelines.storage.object_store import ObjectStore
from support.calculations import validate_year


def edit_config(plant, old, new):
    """Replace `old` with `new` in project.toml and return the line number of the edit."""
    path = plant.write().directory / "project.toml"
    text = path.read_text().replace(old, new, 1)
    path.write_text(text)
    return text[: text.index(new)].count("\n") + 1


def test_config_with_unknown_key_blocks_year(plant):
    line = edit_config(plant, "co2_t_per_mwh", "co2_t_per_mhw")
    record = api.check(plant.portfolio)[0].years[2021]
    (finding,) = record["findings"]
    assert record["status"] == "blocked"
    assert finding["code"] == "config_unknown_key"
    assert finding["line"] == line


@pytest.mark.parametrize(
    ("old", "new", "expected_text"),
    [
        ("co2_t_per_mwh", "co2_t_per_mhw", "Did you mean co2_t_per_mwh?"),
        ("methane_t_per_t = 0.025", "methane_t_per_t = 12", "12 kg/t is 0.012"),
        ("methane_t_per_t = 0.025", "methane_t_per_t = nan", "finite"),
        ("methane_t_per_t = 0.025", 'methane_t_per_t = "0.025"', "without quotes"),
        ("methane_t_per_t = 0.025", "methane_t_per_t = true", "number"),
        ("methane_t_per_t = 0.025", "methane_t_per_t = 0,05", "not valid TOML"),
        ('"UTC"', '"Brazil/Minas"', "IANA"),
        ('"05"', '"03"', "'02', '04' or '05'"),
        ('"AMS-III.K"', '"AMS-III.Z"', "one of AMS-III.K"),
        ("crediting_end = 2021-03-02", "crediting_end = 2020-03-02", "before crediting_start"),
        ("regulation =", "leakage_tco2e = 5\nregulation =", "belongs under [years.N]"),
        ("baseline_evidence =", 'timezone = "Asia/Tokyo"\nbaseline_evidence =', "cannot differ from year to year"),
        ("regulation =", 'exports = [{ files = "a", dataset = "truck" }]\nregulation =', "Did you mean trucks?"),
        ("regulation =", 'gwp = { value = "AR6", source = "Letter" }\nregulation =', "gwp must be 'SAR', 'AR4'"),
        ("regulation =", 'gwp = { value = "AR5", sorce = "Letter" }\nregulation =', "Did you mean source?"),
        ("use =", "first_day = 2021-03-02\nuse =", "belongs to one flare"),
        ("use =", "flares.A = { first_day = 2021-03-02, last_day = 2021-03-01 }\nuse =", "before first_day"),
    ],
)
def test_config_with_invalid_value_blocks_with_line_number(plant, old, new, expected_text):
    line = edit_config(plant, old, new)
    files = list_input_files(plant.directory)
    with pytest.raises(ConfigError) as raised:
        project_inputs.ingest_project(load_project("plant", files), files, ObjectStore(plant.out))
    (finding,) = raised.value.findings
    assert finding.severity == "block"
    assert finding.file == "project.toml"
    assert finding.line == line
    assert expected_text in finding.message


def test_parameters_stated_or_default_record_their_origin(plant):
    plant.set({"baseline.methane_t_per_t": {"value": 0.05, "source": "PDD B.6.2"}})
    figures = validate_year(plant.set({"gwp": {"value": "AR4", "source": "Letter"}})).record["figures"]
    assert figures["gwp_ch4"]["source"] == "IPCC Fourth Assessment Report. Source: Letter"
    assert figures["baseline_t_per_t"]["origin"] == "stated"
    assert figures["baseline_t_per_t"]["source"] == "PDD B.6.2"
    assert figures["capture_efficiency"]["origin"] == "default"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_in_windows_encoding_is_loaded(plant, encoding):
    path = plant.set({"name": "São João"}).write().directory / "project.toml"
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_project("plant", list_input_files(plant.directory)).base_settings.name == "São João"
    assert check_config_encoding(path, "project.toml") == []
