"""A synthetic plant with two monitoring periods."""

import datetime as dt

from support.plant import Plant


def create_two_period_plant(portfolio):
    """Three days, each a part with an ER of 100.63058. The first period is two days, across New Year.

    Leakage takes 150 from each day of 2021, so the first period nets 51.26116, and the second leaves a deficit.
    """
    plant = Plant(portfolio, "cut", ("2020-12-31", "2021-01-01", "2021-01-02")).unlogged()
    return plant.set({"period_ends": [dt.date(2021, 1, 1)], "years.2021.leakage_tco2e": 300})
