"""Score the checks on the held-out cases: `python -m benchmarks.heldout`."""

import functools
import tempfile
from pathlib import Path

from kilnledger.pipelines import api

from .error_cases import ERROR_CASES
from .honest_cases import HONEST_CASES
from .plants import Mutation, PlantFactory, create_biomass_plant, create_charcoal_plant

BASE_SEED = "heldout"
MAX_CREDIT_RATIO = 1.01
MIN_RETAINED_RATIO = 0.9


@functools.cache
def calculate_year(create_plant: PlantFactory, seed: str, *mutations: Mutation) -> api.YearResult:
    """Apply `mutations` to a new plant, and run it in a portfolio of its own."""
    plant = create_plant(seed)
    for mutate in mutations:
        mutate(plant)
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as directory:
        plant.write_project(Path(directory) / "projects" / "plant")
        (year,) = api.run(Path(directory), reports=False).years
    return year


def format_reduction(reduction_tco2e: float | None) -> str:
    """Return `reduction_tco2e` to one decimal, or "unknown" for a blocked year."""
    if reduction_tco2e is None:
        return "unknown"
    return f"{reduction_tco2e:.1f}"


def print_result(name: str, true_er: float | None, year: api.YearResult) -> None:
    """Print one case's figures, status and finding codes."""
    codes = sorted({finding["code"] for finding in year.findings})
    print(
        f"{name}: true ER {format_reduction(true_er)}, reported ER {format_reduction(year.reduction_tco2e)},",
        f"credits {year.credits}, withheld {year.withheld_credits}, {year.status}",
        *codes,
        flush=True,
    )


def format_share(label: str, count: int, total_count: int) -> str:
    """Return a summary line with `count` as a share of `total_count`."""
    return f"{label}: {count} of {total_count} ({count / total_count:.0%})"


def check_base_plants() -> None:
    """Exit unless both base plants are `ok`, because a finding on one would affect all of its cases."""
    for create_plant in (create_charcoal_plant, create_biomass_plant):
        year = calculate_year(create_plant, BASE_SEED)
        print_result(create_plant.__name__, year.reduction_tco2e, year)
        if year.status != "ok":
            raise SystemExit(f"{create_plant.__name__}: status is {year.status}, expected ok.")


def score_error_cases() -> list[str]:
    """Run each error case with and without its error, print the results, and return the summary lines."""
    conservative_count = retained_count = 0
    for case in ERROR_CASES:
        name = case.inject_error.__name__
        set_up_steps = []
        if case.set_up is not None:
            set_up_steps.append(case.set_up)
        true_er = calculate_year(case.create_plant, BASE_SEED, *set_up_steps).reduction_tco2e
        if true_er is None:
            raise SystemExit(f"{name}: the correct records are blocked, so the true ER is unknown.")
        year = calculate_year(case.create_plant, BASE_SEED, *set_up_steps, case.inject_error)
        print_result(name, true_er, year)
        credit_count = year.credits or 0
        if year.status == "blocked" or credit_count <= MAX_CREDIT_RATIO * true_er:
            conservative_count += 1
            retained_count += credit_count >= MIN_RETAINED_RATIO * true_er
    return [
        format_share("Error cases blocked, or at most 1% above the true ER", conservative_count, len(ERROR_CASES)),
        format_share("Error cases from 90% to 101% of the true ER", retained_count, len(ERROR_CASES)),
    ]


def score_honest_cases() -> str:
    """Run each honest plant with its own seed, print the results, and return the summary line."""
    ok_count = 0
    for case in HONEST_CASES:
        name = case.apply_variation.__name__
        year = calculate_year(case.create_plant, name, case.apply_variation)
        print_result(name, year.reduction_tco2e, year)
        ok_count += year.status == "ok"
    return format_share("Honest plants that are ok", ok_count, len(HONEST_CASES))


def main() -> None:
    """Print each case's result, then the three scores."""
    check_base_plants()
    summary_lines = [*score_error_cases(), score_honest_cases()]
    print("", *summary_lines, sep="\n")


if __name__ == "__main__":
    main()
