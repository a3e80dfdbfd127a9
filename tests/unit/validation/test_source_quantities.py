"""The quantities that a parameter's `source` text states."""

import pytest

from kilnledger.pipelines.validate.parameter_sources import PARAMETER_SPECS
from kilnledger.validation.anomalies.source_quantities import find_stated_quantities

GRID, SMG_B, TRUCK = "electricity.co2_t_per_mwh", "baseline.methane_t_per_t", "transport.co2_t_per_km"
DENSITY, DISTANCE, CAPTURE = "fuels.*.density_kg_per_l", "transport.baseline_*_km", "kilns.capture_efficiency"


def list_values(key, source, parameter_value):
    return [quantity.value for quantity in find_stated_quantities(source, PARAMETER_SPECS[key].units, parameter_value)]


@pytest.mark.parametrize(
    ("key", "parameter_value", "source", "expected_values"),
    [
        (GRID, 0.3, "Bulletin 2020, table 7: 0.71 tCO2/MWh", [0.71]),
        (GRID, 0.3, "Utility statement, 710 g CO2e per kWh", [0.71]),
        (GRID, 0.3, "Fator médio 0,71 t/MWh", [0.71]),
        (GRID, 0.3, "OM 0.9 and BM 0.4, weighted 0.75 and the rest", [0.9, 0.4]),
        (GRID, 0.3, "The ministry gives 0.71.", [0.71]),
        (SMG_B, 0.02, "PDD v2.1, p. 31: 12.5 kg of CH4 per tonne of dry wood", [0.0125]),
        (SMG_B, 0.02, "PDD B.6.2: 0.0125 tCH4/t", [0.0125]),
        (SMG_B, 0.02, "Trial report, 11-13 kg/t", [0.011, 0.013]),
        (TRUCK, 0.0005, "Fleet study: 9.5e-4 t/km", [0.00095]),
        (TRUCK, 0.0005, "Inventory 2016: 1,050 g/km", [0.00105]),
        (DISTANCE, 90, "Survey of 8 suppliers in 2016: mean 19 km", [19]),
        (CAPTURE, 0.98, "Leak test: 92% captured, at 95% confidence", [0.92]),
        ("fuels.*.co2_t_per_tj", 47.1, "IPCC 2006, table 1.4: 74,100 kg/TJ", [74.1]),
        ("fuels.*.ncv_gj_per_t", 34, "IPCC 2006, NCV = 43.3", [43.3]),
        ("biomass.energy_tj_per_t", 0.01, "Laboratory certificate 17/2005: 14.2 MJ/kg", [0.0142]),
    ],
)
def test_source_with_quantity_gives_it_in_parameter_unit(key, parameter_value, source, expected_values):
    assert list_values(key, source, parameter_value) == pytest.approx(expected_values)


@pytest.mark.parametrize(
    ("key", "parameter_value", "source"),
    [
        (GRID, 0.5, "Grid bulletin 2018, version 0.9, table 1.2, pp. 3-4"),
        (GRID, 0.5, "Tool 07 v7.0, section 6.1, for a 0.8 MW plant"),
        (GRID, 0.5, "Bulletin: 2018 edition"),
        (GRID, 0.5, "evidence/grid-0.82.pdf#page=3"),
        (DENSITY, 0.84, "Data sheet no. 0482 of 14.02.2019, at 20 C"),
        (DENSITY, 0.84, "IPCC 2006, 1.2"),
        (DISTANCE, 12, "Survey: 8 suppliers, annex 4, p. 6"),
        (DISTANCE, 12, "Survey: 6 km one way"),
        (SMG_B, 0.012, "Report 2018/114: 8 runs at 450-520 C, R2 = 0.01"),
        (SMG_B, 0.012, "Literature: 6 kg/t of charcoal"),
        (TRUCK, 0.001, "Diesel at 2.68 kg CO2/l and 0.38 l/km"),
        (CAPTURE, 0.9, "Test of 2019, ±15%"),
    ],
)
def test_source_with_only_references_or_other_quantities_gives_none(key, parameter_value, source):
    assert list_values(key, source, parameter_value) == []
