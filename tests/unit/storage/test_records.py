"""What a part's record is put together from."""

from support.plant import create_biomass_plant


def test_year_with_nan_figure_is_blocked_once(tmp_path):
    year = create_biomass_plant(tmp_path).set({"years.2021.estimate_tco2e": 1e-320}).year()
    assert [finding["code"] for finding in year.record["findings"] if finding["severity"] == "block"] == [
        "figure_undefined"
    ]
    assert "estimate_tco2e" in year.message("figure_undefined")
