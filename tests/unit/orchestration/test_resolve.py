"""Withholding and resolutions, from the exports to the credits.

The synthetic AMS-III.E plant earns 1.1805 tCO2e for each tonne. It weighs 6,248.539 t, which is an ER of 7,376.4 t.
That includes a fortnight of 316.815 t that was entered twice, with an impact of 374 t.
"""

import datetime as dt
import random
import tomllib

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.cli.entry import main
from kilnledger.pipelines.errors import KilnledgerError, UsageError
from support.plant import Year, create_biomass_plant, join_lines

FORTNIGHT = range(150, 164)
SIGNATURE = {"reason": "Compared with the paper tickets", "by": "A. Operator"}


def draw_masses_kg(count, total_kg, seed):
    rng = random.Random(seed)
    masses_kg = [round(total_kg / count) + rng.randint(-3000, 3000) for _ in range(count)]
    share, remainder = divmod(total_kg - sum(masses_kg), count)
    return [mass + share + (index < remainder) for index, mass in enumerate(masses_kg)]


def build_weighings():
    masses_kg = draw_masses_kg(248, 6_248_539 - 2 * 316_815, seed=1)
    masses_kg[FORTNIGHT.start : FORTNIGHT.start] = draw_masses_kg(14, 316_815, seed=2)
    days = [dt.date(2021, 1, 1) + dt.timedelta(index) for index in range(len(masses_kg))]
    indexes = [*range(FORTNIGHT.stop), *range(FORTNIGHT.start, len(days))]
    return join_lines("date,ticket,mass_t", *(f"{days[i]},T{n},{masses_kg[i] / 1000}" for n, i in enumerate(indexes)))


@pytest.fixture
def boiler(tmp_path):
    project = create_biomass_plant(tmp_path).set({"crediting_end": dt.date(2021, 9, 19)})
    project.files["biomass.csv"] = build_weighings()
    return project.write()


@pytest.fixture
def unregistered(tmp_path):
    """A plant whose only finding forfeits the days before its registration."""
    return create_biomass_plant(tmp_path).set({"registry.registered": dt.date(2021, 2, 1)}).write()


def calculate_year(project, year=2021):
    """Calculate the files as they are on disk, where `Project.year` would overwrite them."""
    (preview,) = api.check(project.portfolio, projects=[project.name])
    return Year(preview.years[year])


def get_review(year):
    (finding,) = (finding for finding in year.record["findings"] if finding["severity"] == "review")
    return finding


def resolve_review(project, action):
    finding_id = get_review(calculate_year(project))["finding_id"]
    return api.resolve(project.portfolio, project.name, finding_id, action, **SIGNATURE)


def edit_file(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def summarize(year):
    return year.status, round(year.reduction_tco2e, 1), year.credits, year.withheld_credits


def test_open_finding_withholds_its_impact(boiler):
    year = calculate_year(boiler)
    assert get_review(year)["tonnes_at_stake"] == pytest.approx(374, abs=0.001)
    assert summarize(year) == ("review", 7376.4, 7002, 374)


@pytest.mark.parametrize(
    ("action", "expected"), [("exclude", ("ok", 7002.4, 7002, 0)), ("confirm", ("ok", 7376.4, 7376, 0))]
)
def test_resolution_closes_finding_and_sets_credits(boiler, action, expected):
    resolve_review(boiler, action)
    year = calculate_year(boiler)
    assert get_review(year)["resolution"] == action
    assert summarize(year) == expected


def test_resolve_again_replaces_the_resolution_and_keeps_comments(boiler):
    path = resolve_review(boiler, "confirm").path
    edit_file(path, "[[resolutions]]", "# See the minutes\n[[resolutions]]")
    resolve_review(boiler, "exclude")
    assert [table["action"] for table in tomllib.loads(path.read_text("utf-8"))["resolutions"]] == ["exclude"]
    assert "# See the minutes" in path.read_text("utf-8")


def test_confirmation_after_suspect_row_changes_lapses(boiler):
    resolve_review(boiler, "confirm")
    mass = boiler.files["biomass.csv"].splitlines()[FORTNIGHT.start + 5].rpartition(",")[2]
    edit_file(boiler.directory / "exports/biomass.csv", f",{mass}\n", ",24.001\n")
    year = calculate_year(boiler)
    assert year.status == "review"
    assert "resolution_lapsed" in year.codes("note")


def test_confirmation_after_other_row_changes_holds(boiler):
    resolve_review(boiler, "confirm")
    edit_file(boiler.directory / "exports/biomass.csv", "mass_t\n", "mass_t\n2021-01-01,Extra,21.5\n")
    assert calculate_year(boiler).status == "ok"


def test_confirmation_after_setting_changes_lapses(unregistered):
    resolve_review(unregistered, "confirm")
    edit_file(unregistered.directory / "project.toml", "2021-02-01", "2021-03-01")
    assert calculate_year(unregistered).status == "review"


def test_exclude_without_bound_is_refused(unregistered):
    with pytest.raises(UsageError, match="cannot be excluded"):
        resolve_review(unregistered, "exclude")
    assert not (unregistered.directory / "resolutions.toml").exists()


def test_handwritten_exclusion_without_bound_releases_nothing(unregistered):
    expected = summarize(calculate_year(unregistered))
    edit_file(resolve_review(unregistered, "confirm").path, '"confirm"', '"exclude"')
    assert summarize(calculate_year(unregistered)) == expected


def test_resolve_with_one_unknown_id_writes_nothing(unregistered):
    finding_ids = [get_review(calculate_year(unregistered))["finding_id"], "0123456789"]
    with pytest.raises(UsageError, match="0123456789"):
        api.resolve(unregistered.portfolio, "boiler", finding_ids, "confirm", **SIGNATURE)
    assert not (unregistered.directory / "resolutions.toml").exists()


def test_resolve_with_blank_name_is_refused(unregistered):
    with pytest.raises(UsageError, match="--by"):
        api.resolve(unregistered.portfolio, "boiler", "0123456789", "confirm", reason="Checked", by=" ")


def test_invalid_resolutions_file_blocks_with_its_line(unregistered):
    path = resolve_review(unregistered, "confirm").path
    edit_file(path, '"confirm"', '"accept"')
    (finding,) = calculate_year(unregistered).record["findings"]
    assert (finding["severity"], finding["file"]) == ("block", "resolutions.toml")
    assert "accept" in path.read_text("utf-8").splitlines()[finding["line"] - 1]


def test_resolve_with_invalid_resolutions_file_keeps_it(unregistered):
    path = unregistered.directory / "resolutions.toml"
    path.write_text("half a thought", "utf-8")
    with pytest.raises(KilnledgerError, match="line 1"):
        api.resolve(unregistered.portfolio, "boiler", "0123456789", "confirm", **SIGNATURE)
    assert path.read_text("utf-8") == "half a thought"


def test_confirmation_of_cross_project_finding_releases_its_credits(tmp_path):
    projects = [create_biomass_plant(tmp_path, name).set({"registry.reference": "0001"}) for name in ("east", "west")]
    projects[0].write()
    projects[1].run()
    finding_ids = projects[1].query("select finding_id from findings where project_id = 'west' and severity = 'review'")
    api.resolve(tmp_path, "west", finding_ids[0], "confirm", **SIGNATURE)
    api.run(tmp_path, reports=False)
    rows = projects[1].query("select project_id, status, credits from emission_reductions order by all")
    assert rows == [("east", "review", 0), ("west", "ok", 11_805)]


def test_resolve_command_prints_credits_before_and_after(boiler, capsys):
    finding_id = get_review(calculate_year(boiler))["finding_id"]
    arguments = [str(boiler.portfolio), "boiler", finding_id, "--confirm", "--reason", "Checked", "--by", "A"]
    assert main(["resolve", *arguments]) == 0
    output = capsys.readouterr().out
    assert "7,002 credits, 374 withheld" in output
    assert "7,376 credits, 0 withheld" in output


@pytest.mark.parametrize("flags", [[], ["--confirm", "--exclude"]])
def test_resolve_command_without_exactly_one_action_exits_2(unregistered, flags):
    assert main(["resolve", str(unregistered.portfolio), "boiler", "0123", *flags, "--reason", "A", "--by", "B"]) == 2


@pytest.mark.parametrize(("action", "expected_credits"), [("exclude", 7002), ("confirm", 7376)])
def test_pack_with_resolution_verifies(boiler, action, expected_credits):
    resolve_review(boiler, action)
    issued = api.issue(boiler.portfolio, "boiler", 2021)
    assert issued.credits == expected_credits
    assert main(["verify", str(issued.pack)]) == 0


def test_confirmation_after_next_year_is_added_holds(boiler):
    boiler.set({"crediting_end": dt.date(2022, 12, 31)}).write()
    resolve_review(boiler, "confirm")
    edit_file(boiler.directory / "exports/biomass.csv", "mass_t\n", "mass_t\n2022-01-05,T1,21.5\n")
    assert calculate_year(boiler).withheld_credits == 0


def test_exclusion_of_finding_in_two_subperiods_applies_to_both(boiler):
    boiler.set({"year_starts": "06-07", "period_ends": [], "years.2020.baseline_evidence": "Synthetic"}).write()
    resolve_review(boiler, "exclude")
    years = [calculate_year(boiler, year) for year in (2020, 2021)]
    assert [year.status for year in years] == ["ok", "ok"]
    assert sum(year.reduction_tco2e for year in years) == pytest.approx(7002.4, abs=0.001)
