import pytest
from pandera import config
from pandera.polars import DataFrameSchema

from support.plant import join_lines
from support.reading import CLEAN, IngestedFiles


def test_row_validation_reports_all_failures_with_lines(tmp_path):
    trucks = join_lines(
        "date,cargo,distance_km,gross_t,tare_t",
        "2021-03-01,gravel,10,40,15",
        "2021-03-01,charcoal,-1,40,15",
        "2021-03-01,charcoal,10,14,15",
        "2021-03-01,charcoal,10,,15",
        "2021-03-01,charcoal,,40,15",
        "2021-03-01,raw_material,10,40,15",
    )
    findings = IngestedFiles(tmp_path, {"trucks.csv": trucks}).findings
    found = {finding.line: finding.message for finding in findings if finding.code == "row_unreadable"}
    rules = {
        2: "one of raw_material, charcoal",
        3: "at least 0",
        4: "above tare_t",
        5: "needs gross_t + tare_t",
        6: "needs a value",
    }
    assert found.keys() == rules.keys()
    assert all(rule in found[line] for line, rule in rules.items())


def test_moisture_sample_dry_mass_above_wet_mass_fails(tmp_path):
    samples = join_lines("date,wet_mass_g,dry_mass_g", "2021-03-01,400,500")
    assert "moisture_2.csv line 2" in IngestedFiles(tmp_path, {"moisture_2.csv": samples}).blocks["row_unreadable"]


@pytest.mark.parametrize("setting", [{"validation_enabled": False}, {"validation_depth": "SCHEMA_ONLY"}])
def test_row_checks_ignore_pandera_settings(tmp_path, monkeypatch, setting):
    """The library pandera reads its environment variables into these settings when it is imported."""
    files = {
        "fuel.csv": join_lines("date,fuel,quantity,unit", "2021-03-01,diesel,-2500,l"),
        "flare.csv": join_lines("timestamp,temperature_c", "2021-03-01 00:00,2500"),
    }
    with config.config_context(**setting):
        monkeypatch.setattr(config, "CONFIG", config.get_config_context())
        read = IngestedFiles(tmp_path, files)
    assert '"-2500", but it must be at least 0' in read.blocks["row_unreadable"]
    assert read.rows("flare", "temperature_c") == [(None,)]


@pytest.mark.parametrize(
    ("name", "content", "row_count"),
    [("raw_material.csv", CLEAN, 2), ("flare.csv", join_lines("timestamp,temperature_c", "2021-03-01 00:00,800"), 1)],
    ids=["records", "log"],
)
def test_row_validation_with_valid_rows_calls_pandera(tmp_path, monkeypatch, name, content, row_count):
    row_counts, validate = [], DataFrameSchema.validate

    def spy_validate(schema, frame, **options):
        row_counts.append(frame.height)
        return validate(schema, frame, **options)

    monkeypatch.setattr(DataFrameSchema, "validate", spy_validate)
    assert IngestedFiles(tmp_path, {name: content}).problems == {}
    assert row_counts == [row_count]
