"""Runs the time series detectors on a project, and gives each subperiod the anomalies and metrics of its period."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.step_outputs import StepOutput, SubperiodMetric
from kilnledger.pipelines.validate.time_series import charcoal_series, flare_series, row_checks, weighing_series
from kilnledger.pipelines.validate.time_series.plant_records import PlantRecords
from kilnledger.pipelines.validate.time_series.row_checks import Detection
from kilnledger.validation.anomalies.time_series.daily_series import Timeline
from kilnledger.validation.anomalies.time_series.series_anomalies import MonitoredSeries, detect_series_anomalies
from kilnledger.validation.metric_model import Metric


def detect_time_series_anomalies(calculation: Calculation) -> Iterator[StepOutput]:
    """Yield the performed checks, anomalies and metrics of each operating subperiod."""
    subperiods = calculation.operating_subperiods
    if not subperiods:
        return
    timeline = Timeline(subperiods.days)
    detections: dict[int, list[Detection]] = {period: [] for period in np.unique(timeline.periods).tolist()}
    row_codes: tuple[str, ...]
    if isinstance(calculation, CharcoalCalculation):
        records, row_codes = PlantRecords(calculation, timeline), row_checks.CHARCOAL_CODES
        all_series = list(_build_plant_series(records))
        for period, period_detections in detections.items():
            period_detections += row_checks.check_plant_rows(records, period)
        for period, detection in row_checks.check_analysers(records):
            detections[period].append(detection)
    else:
        biomass = subperiods.select_rows(calculation.tables["biomass"]).sort("date", maintain_order=True)
        all_series, row_codes = list(weighing_series.build_biomass_series(timeline, biomass)), row_checks.BIOMASS_CODES
        for period, period_detections in detections.items():
            period_detections += row_checks.check_biomass_rows(biomass, period, timeline)
    for monitored in all_series:
        for period, anomaly in detect_series_anomalies(monitored, timeline):
            detections[period].append(anomaly)
    series_codes = _list_series_codes(all_series, timeline)
    for subperiod in subperiods:
        yield subperiod.record_checks(*row_codes, *sorted(series_codes[subperiod.period_id]))
        for detection in detections[subperiod.period_id]:
            if isinstance(detection, Metric):
                yield SubperiodMetric(subperiod.id, detection)
            else:
                yield subperiod.report_anomaly(detection)


def _build_plant_series(records: PlantRecords) -> Iterator[MonitoredSeries]:
    yield from charcoal_series.build_wood_series(records)
    yield from charcoal_series.build_meter_series(records)
    yield from charcoal_series.build_fuel_series(records)
    yield from charcoal_series.build_distance_series(records)
    yield from flare_series.build_flare_series(records)


def _list_series_codes(all_series: Iterable[MonitoredSeries], timeline: Timeline) -> dict[int, set[str]]:
    """Return, by period id, the codes of the series that have records in that period."""
    codes: dict[int, set[str]] = defaultdict(set)
    for monitored in all_series:
        for period in np.unique(timeline.periods[monitored.series.is_recorded]).tolist():
            codes[period].update(monitored.codes)
    return codes
