"""A thermocouple's burn-out value is unreadable, and a real temperature near it is not. All rows are synthetic."""

import datetime as dt

import numpy as np
import pytest

from support.plant import join_lines
from support.reading import IngestedFiles


def count_unreadable(directory, temperatures_c):
    start = dt.datetime(2021, 3, 1)
    rows = (f"{start + dt.timedelta(minutes=5 * index)},{value:.1f}" for index, value in enumerate(temperatures_c))
    read = IngestedFiles(directory, {"flare.csv": join_lines("timestamp,temperature_c", *rows)})
    return read.clean("flare", "temperature_c").count((None,))


@pytest.mark.parametrize(
    ("limit_c", "noise_c", "count"),
    [(1372, 0, 1), (1370, 8, 100), (1300, 2, 100), (1200, 2, 100), (1000, 0.5, 100), (1768, 3, 100), (1820, 0, 100)],
)
def test_readings_at_range_limit_are_unreadable(tmp_path, limit_c, noise_c, count):
    random = np.random.default_rng(1)
    temperatures_c = [*random.normal(800, 40, 300), *random.normal(limit_c, noise_c, count)]
    assert count_unreadable(tmp_path, temperatures_c) == count


@pytest.mark.parametrize(("mean_c", "spread_c"), [(1000, 0.5), (1000, 60), (1100, 60), (1400, 100)])
def test_distribution_through_range_limit_is_readable(tmp_path, mean_c, spread_c):
    assert count_unreadable(tmp_path, np.random.default_rng(1).normal(mean_c, spread_c, 500)) == 0
