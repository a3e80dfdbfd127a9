"""The stored year-to-date data of a project. Nothing in it depends on the current date."""

from typing import Any, NotRequired, TypedDict

RECENT_WINDOW_DAYS = 30
AVAILABILITY_WINDOW_DAYS = 365
PLANT_STOPPED = -1
DATA_GAP = -2


class NextCalibration(TypedDict):
    """The next calibration that is due for one instrument."""

    dataset: str
    column: str
    instrument_id: str | None
    due: str


class UnweighedYear(TypedDict):
    """A year that has other data but no weighings."""

    year: int
    last_day: str
    datasets: list[str]


def describe_unweighed_year(unweighed: UnweighedYear) -> str:
    """Return the message for a year without weighings, with the remedy."""
    year, datasets = unweighed["year"], ", ".join(unweighed["datasets"])
    return (
        f"{year} has ended, and has records ({datasets}) but no weighings, so it was not computed. Send its "
        f'weighings. If the plant did not work, add idle = "the reason" under [years.{year}] in project.toml.'
    )


class YearToDateFigures(TypedDict, total=False):
    """All but `reduction_tco2e` and the losses cover the whole year. A headroom is the limit minus the forecast."""

    reduction_tco2e: float | None
    forecast_tco2e: float | None
    forecast_method: str | None
    cap_tco2e: float | None
    cap_headroom_tco2e: float | None
    estimate_tco2e: float | None
    estimate_headroom_tco2e: float | None
    flame_outs_30d_tco2e: float | None
    gaps_30d_tco2e: float | None
    lost_30d_pct: float | None


NO_FIGURES: dict[str, None] = dict.fromkeys(YearToDateFigures.__annotations__)


class YearToDate(TypedDict):
    """A project's latest year, as far as its data goes."""

    about: dict[str, Any]
    """The project-level settings from project.toml."""
    year: int | None
    last_day: str | None
    """The last day of the year."""
    as_of: str | None
    figures: YearToDateFigures
    blocked: bool
    reason: str | None
    """Why there are no figures."""
    latest: dict[str, str]
    """The last day with data, by dataset."""
    idle: list[list[str]]
    """The first and last day of each idle year."""
    calibrations: list[NextCalibration]
    availability: list[int | None]
    """For each of AVAILABILITY_WINDOW_DAYS up to `as_of`: the percentage of running time with a flame, PLANT_STOPPED,
    DATA_GAP, or None if unknown.
    """
    unweighed: NotRequired[list[UnweighedYear]]
    """Absent in data that an earlier release stored."""
    source: NotRequired[str]
    """In the published state: the name of the object that it was loaded from."""
