"""Continuity between consecutive working years: the stock must match, and the version must not decrease."""

from collections.abc import Iterator
from typing import Any

from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.project_loader import Project
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.pipelines.emissions.subperiods import Subperiod
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import Replacement


def check_continuity(calculation: Calculation) -> Iterator[StepOutput]:
    """Compare the settings of each working year with those of the last working year before it."""
    for subperiod in calculation.subperiods:
        previous = _find_previous_settings(calculation.inputs.project, subperiod.year)
        if subperiod.is_idle or previous is None:
            continue
        yield subperiod.record_checks("version_reverted")
        if subperiod.settings.version < previous.version:
            replacement = subperiod.override_setting("version", previous.version)
            yield subperiod.report_anomaly(Anomaly("version_reverted", replacement=replacement))
        is_first_of_year = subperiod.date_range.start == subperiod.calendar.get_year_range(subperiod.year).start
        if is_first_of_year and isinstance(previous, CharcoalSettings):
            yield from _measure_stock_jump(subperiod, previous)


def _find_previous_settings(project: Project, year: int) -> Settings | None:
    for earlier_year in reversed(project.calendar.years):
        if earlier_year < year and not project.get_settings(earlier_year).idle:
            return project.get_settings(earlier_year)
    return None


def _measure_stock_jump(subperiod: Subperiod[Any], previous: CharcoalSettings) -> Iterator[StepOutput]:
    """Yield the difference between the two stocks. Only a higher opening stock counts wood twice."""
    opening, closing = subperiod.settings.opening_stock_dry_t, previous.closing_stock_dry_t
    if not (opening and closing and previous.raw_material_basis == "delivered"):
        return
    replacement: Replacement = ()
    if opening.value > closing.value:
        replacement = subperiod.override_setting("opening_stock_dry_t", closing.value)
    yield subperiod.make_metric("stock_jump_t", abs(opening.value - closing.value), replacement=replacement)
