"""The flare queries against a plain walk through every second, on seeded, irregular logs."""

import datetime as dt
import itertools
import random
import statistics
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from support.calculations import calculate_figures
from support.plant import LOG_HEADER, Plant, join_lines

ZONE = ZoneInfo("America/Sao_Paulo")
# Clocks went back at midnight between these two days.
START, SECONDS = int(dt.datetime(2018, 2, 17, tzinfo=ZONE).timestamp()), 49 * 3600


def format_timestamp(second):
    return dt.datetime.fromtimestamp(START + second, ZONE)


def simulate_seconds(log, stops, rated):
    """Seconds on and running, and tonnes of methane while on and otherwise."""
    times = [second for second, *_ in log]
    interval = int(min(300, statistics.median(b - a for a, b in itertools.pairwise(times))))
    down = [any(first <= second < last for first, last in stops) for second in range(SECONDS)]
    worst = max(rated, *(flow * 0.05 * 0.716 for _, _, flow in log if flow != "Bad"))
    standing = {}
    for (second, temperature, flow), following in zip(log, [*times[1:], 10**9], strict=True):
        for covered in range(
            second, min(SECONDS, following if following - second <= interval + 10 else second + interval)
        ):
            if covered > second and down[covered] and not down[covered - 1]:
                break
            standing[covered] = (
                temperature != "Bad" and temperature > 500,
                worst if flow == "Bad" else flow * 0.05 * 0.716,
            )
    states = [standing.get(second, (False, 0 if down[second] else worst)) for second in range(SECONDS)]
    on = sum(hot and not stopped for (hot, _), stopped in zip(states, down, strict=True))
    return on, down.count(False), *(sum(kg_h for hot, kg_h in states if hot == side) / 3.6e6 for side in (True, False))


@pytest.mark.parametrize("seed", range(6))
def test_flare_irregular_log_matches_per_second_reference(tmp_path, seed):
    draw = random.Random(seed)
    step, second, log = draw.choice([20, 60, 300, 420]), draw.randrange(900), []
    while second < SECONDS:
        log.append((second, draw.choice([800, 800, 800, 500, 90, "Bad"]), draw.choice([0, 900, 1000, 3000, "Bad"])))
        second += draw.choice([step] * 30 + [step - 7, step + 10, step + 11, step * 2, 1000])
    stops = [(first, first + draw.choice([7, 100, 9000])) for first in draw.sample(range(-3000, SECONDS), 12)]
    plant = Plant(tmp_path, days=("2018-02-17", "2018-02-18")).set({"timezone": ZONE.key, "version": "04"})
    plant.files["flare.csv"] = join_lines(
        LOG_HEADER, *(f"{format_timestamp(at):%Y-%m-%d %H:%M:%S},{hot},{flow},5" for at, hot, flow in log)
    )
    plant.files["downtime.csv"] = join_lines(
        "start,end", *(f"{format_timestamp(first)},{format_timestamp(last)}" for first, last in stops)
    )
    on, running, burnt, vented = simulate_seconds(log, stops, rated=100)
    year = calculate_figures(plant)
    assert year.on_fraction == approx(on / running, rel=1e-10)
    assert year.methane_on_t == approx(burnt, rel=1e-10)
    assert year.methane_off_t == approx(vented, rel=1e-10)
