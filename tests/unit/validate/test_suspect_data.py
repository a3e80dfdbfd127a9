"""Suspect data earns no credit: no corruption raises ER by 1% unless the year is blocked or marked for review.

docs/limits.md lists the losses that leave no trace. The damage here is all the rest.
"""

import pytest
from hypothesis import Phase, event, given, settings
from hypothesis import strategies as st

from support.calculations import validate_year
from support.plant import DAY_ER, Plant, join_lines

DAYS = ("2021-03-31", "2021-04-01")
GARBLE = ["", "#REF!", "??", "-9999", "-1", "1e99", "1..5", "\x00", '"', "31/31/2021", "2012-03-31", "Total"]


@st.composite
def damaged(draw, text):
    header, *rows = text.splitlines()
    first = draw(st.integers(0, len(rows) - 1))
    last = draw(st.integers(first + 1, min(len(rows), first + 40)))
    kind = draw(st.sampled_from(["delete", "duplicate", "reorder", "garble", "garble", "truncate"]))
    event(kind)
    if kind == "delete":
        del rows[first:last]
    elif kind == "duplicate":
        rows += rows[first:last]
    elif kind == "reorder":
        rows = rows[last:] + rows[:last][::-1]
    elif kind == "garble":
        cells = rows[first].split(",")
        cells[draw(st.integers(0, len(cells) - 1))] = draw(st.sampled_from(GARBLE))
        rows[first] = ",".join(cells)
    else:
        return join_lines(header, *rows[:first]) + rows[first][: draw(st.integers(0, rows[first].rindex(",") + 1))]
    return join_lines(header, *rows)


@settings(max_examples=8, phases=[Phase.generate])
@given(version=st.sampled_from(["04", "05"]), data=st.data())
@pytest.mark.system
def test_corrupted_input_never_increases_credits_without_finding(tmp_path_factory, version, data):
    plant = Plant(tmp_path_factory.mktemp("corrupted"), days=DAYS).set({"version": version})
    # A flame-out, so that the log has something worth losing.
    plant.log("03-31 06:00", "03-31 08:00", "90,1000,5")
    for name in data.draw(st.sets(st.sampled_from(sorted(plant.files)), min_size=1, max_size=2).map(sorted)):
        plant.files[name] = data.draw(damaged(plant.files[name]), label=name)
    year = validate_year(plant)
    event(year.status)
    # Under v04, CFE is 0.9 × 46/48 of 36.0864 tCO2e, beside 4.53884 of transport and power.
    honest = {"04": 210 - 4.53884 - 4.96188, "05": 2 * DAY_ER - 2 * 0.67662}[version]
    assert year.status != "ok" or year.reduction_tco2e < 1.01 * honest


@pytest.mark.system
def test_result_reordered_rows_and_files_is_identical(plant, uncached_queries):
    plant.files["raw_material.csv"] += "".join(f"2021-03-01,X{n},B1,eucalyptus,0.{n * 7919}\n" for n in range(1, 60))
    before = plant.year().record["result"]
    for name, text in list(plant.files.items()):
        header, *rows = text.splitlines()
        plant.files[name] = join_lines(header, *rows[: len(rows) // 2][::-1])
        plant.files[f"more/{name}"] = join_lines(header, *rows[len(rows) // 2 :][::-1])
    assert plant.year().record["result"] == before
