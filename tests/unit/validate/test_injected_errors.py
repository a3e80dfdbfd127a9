"""An injected error raises ER by less than 1%, or the year is not `ok`. A valid plant is `ok`.

Each seed generates another error or another valid plant. KILNLEDGER_SEED sets the first seed.
"""

import os
import re

import pytest

from kilnledger.pipelines.config.toml_document import ConfigError
from support import injected_errors, valid_plants
from support.calculations import calculate_subperiod_figures, validate_year, validate_years
from support.documentation import read_documentation

FIRST_SEED = int(os.environ.get("KILNLEDGER_SEED", "0"))
QUICK_SEED_COUNTS = {"records": 5, "flow": 1, "biomass": 6}
SYSTEM_SEED_COUNTS = {
    "records": 50,
    "flow": 18,
    "time": 6,
    "v04": 10,
    "biomass": 60,
    "annex-1": 8,
    "annex-2": 10,
    "annex-3": 8,
}
UNDETECTABLE_ERRORS = {
    "An amount that is only stated": r"number .*(leakage_tco2e|legal_methane|stock_dry_t|families\.)",
    "A factor within its range": r"number .*co2_t_per_mwh /10$",
    "Less energy than was used": r"all (electricity|fuel)\.\w+ (/100?|kW|gallons|one tariff)$",
    "A unit close to the right one": r"all \S+ (short tons|pounds|gross|scfm|wet basis|miles|one way|kelvin)$",
    "More biomass on some days": r"\w+ biomass\.mass_t (short tons|gross|pounds)$",
    "One plausible value for another": r"\w+ intervals\.(condensate_kg|.*(gas_temperature_c|co_pct|\bo2_pct|h2_pct))",
}
"""For each undetectable kind of error in docs/limits.md, a pattern that matches its injected errors."""


def has_undetected_gain(mutated, true_tco2e):
    try:
        parts = calculate_subperiod_figures(mutated)
    except ConfigError:
        return False
    if any(part.blocks for part in parts) or sum(part.reduction_tco2e for part in parts) < 1.01 * true_tco2e:
        return False
    return all(year.status == "ok" for year in validate_years(mutated).values())


@pytest.mark.parametrize(
    ("base", "seeds"),
    [
        *(pytest.param(base, range(count), id=f"few-{base}") for base, count in QUICK_SEED_COUNTS.items()),
        *(
            pytest.param(base, range(10, 10 + count), id=f"many-{base}", marks=pytest.mark.system)
            for base, count in SYSTEM_SEED_COUNTS.items()
        ),
    ],
)
def test_injected_error_never_increases_credits_without_finding(tmp_path, base, seeds):
    create_project, file_pattern = injected_errors.BASES[base]
    project = create_project(tmp_path)
    valid_year = validate_year(project)
    assert valid_year.status == "ok"
    undetected = []
    for seed in seeds:
        name, mutated = injected_errors.inject_error(project, file_pattern, FIRST_SEED + seed)
        is_detectable = not any(re.match(pattern, name) for pattern in UNDETECTABLE_ERRORS.values())
        if is_detectable and has_undetected_gain(mutated, valid_year.reduction_tco2e):
            undetected.append((FIRST_SEED + seed, name))
    assert undetected == []


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.system) for seed in range(1, 12))])
def test_valid_plant_requires_no_review(tmp_path, seed):
    projects = (
        valid_plants.create_random_charcoal_plant(tmp_path, FIRST_SEED + seed),
        valid_plants.create_random_biomass_plant(tmp_path, FIRST_SEED + seed),
    )
    years = [year for project in projects for year in validate_years(project).values()]
    assert [year.codes("review") | year.codes("block") for year in years] == [set(), set()], projects[0].profile_options


def test_documentation_lists_each_undetectable_error_kind():
    assert re.findall(r"(?m)^\| \*\*(.+?)\*\*", read_documentation("limits")) == list(UNDETECTABLE_ERRORS)
