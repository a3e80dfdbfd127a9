import csv
import datetime as dt

import pytest
from scipy.stats import binom

from kilnledger.pipelines.audit import acceptance_sampling, row_sampling
from kilnledger.pipelines.audit.pack_archive import PackError
from kilnledger.pipelines.cli import main
from support.issuing import issue_period
from support.packs import build_replacement_edit, repack_members
from support.plant import Plant, create_biomass_plant, join_lines


def test_sampling_plan_by_default_keeps_both_risks_under_5_pct():
    plan = acceptance_sampling.SamplingPlan.from_size(acceptance_sampling.DEFAULT_SAMPLE_SIZE)
    assert plan.size == 61
    assert plan.acceptance_number == 2
    assert binom.sf(2, 61, 0.01) < 0.05
    assert binom.cdf(2, 61, 0.1) < 0.05
    assert not (binom.cdf(2, 60, 0.1) < 0.05)
    assert acceptance_sampling.SamplingPlan.from_size(200).compute_acceptance_probability(0.1) == pytest.approx(
        binom.cdf(12, 200, 0.1)
    )


@pytest.mark.system
def test_sample_with_same_seed_repeats_and_covers_datasets(tmp_path, capsys, in_this_process):
    plant = Plant(tmp_path / "portfolio", days=[str(dt.date(2021, 3, day)) for day in range(1, 21)])
    plant.files["raw_material.csv"] = plant.files["raw_material.csv"].replace(
        "W7,B7,eucalyptus,260", "=W7,B7,eucalyptus,286"
    )
    pack = issue_period(plant, 2021, accept_all="Synthetic").pack
    assert main(["sample", str(pack), "--seed", "7"]) == 0
    output = capsys.readouterr()
    rows = list(csv.DictReader(output.out.splitlines()))
    drawn = [(row["file"], int(row["line"])) for row in rows if row["why"] == "drawn"]
    assert len(set(drawn)) == 61
    # The only calibration predates the period.
    assert {file for file, _ in drawn} == {f"exports/{name}" for name in plant.files if name != "calibrations.csv"}
    assert "at most 2 of the 61" in rows[0]["plan"] == output.err.strip()
    heaviest = next(row for row in rows if row["ticket"] == "'=W7")
    # 220 dry tonnes, at 0.025 × 21.
    assert heaviest["line"] == "8"
    assert heaviest["value"] == "286.0"
    assert heaviest["tco2e"] == "115.5"
    for row in rows:
        line = plant.files[row["file"].removeprefix("exports/")].splitlines()[int(row["line"]) - 1]
        assert f"{float(row['value']):g}" in line.split(",")
        assert line.startswith(row["date"])
    for seed, same in ((7, True), (8, False)):
        (scratch := tmp_path / str(seed)).mkdir()
        again = [
            (row["file"], row["line"])
            for row in row_sampling.draw_sample(pack, scratch, seed, 61)
            if row["why"] == "drawn"
        ]
        assert (again == drawn) == same


def test_allocate_sample_is_proportional_to_tonnes_after_one_row_each():
    row_counts = {"raw_material": 2000, "flare": 100_000, "calibrations": 3}
    counts = row_sampling.allocate_sample(row_counts, {"raw_material": 9000, "flare": 3000}, 61)
    assert counts == {"raw_material": 45, "flare": 15, "calibrations": 1}


def test_allocate_sample_gives_exhausted_datasets_share_to_others():
    counts = row_sampling.allocate_sample({"raw_material": 4, "flare": 100}, {"raw_material": 9000}, 61)
    assert counts == {"raw_material": 4, "flare": 57}


@pytest.fixture(scope="module")
def weighted_sample(tmp_path_factory):
    """Of 200 weighings, each second one is 100 times as heavy. The mapping states the scale."""
    directory = tmp_path_factory.mktemp("weighted")
    plant = create_biomass_plant(directory / "portfolio")
    days = [dt.date(2021, 1, 1) + dt.timedelta(index) for index in range(200)]
    rows = [f"{day},{(1 + index / 1000) * 100 ** (index % 2):.3f}" for index, day in enumerate(days)]
    plant.files["biomass.csv"] = join_lines("date,mass_t", *rows)
    plant.set({"exports": [{"files": "biomass.csv", "dataset": "biomass", "constants": {"scale_id": "S1"}}]})
    pack = issue_period(plant, 2021, accept_all="Synthetic").pack
    sample = row_sampling.draw_sample(pack, directory, 1, 41)
    return [row for row in sample if row["why"] == "drawn" and row["dataset"] == "biomass"]


def test_sample_draws_rows_in_proportion_to_tonnes(weighted_sample):
    assert sum(row["value"] >= 100 for row in weighted_sample) >= 37


def test_sample_lists_mapping_constant_apart_from_ticket_values(weighted_sample):
    assert {(row["other_values"], row["stated_values"]) for row in weighted_sample} == {("", "scale_id S1")}


def test_sample_of_altered_pack_is_refused(boiler_pack, tmp_path):
    altered = repack_members(
        boiler_pack, tmp_path, build_replacement_edit("project/exports/biomass.csv", b"10000", b"20000", also_in=())
    )
    with pytest.raises(PackError, match="differs from its hash"):
        row_sampling.draw_sample(altered, tmp_path, 1, 61)
