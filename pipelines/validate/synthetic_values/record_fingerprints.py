"""Fingerprints of a project's records, for comparison with every other project's."""

import hashlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.validate.synthetic_values.active_samples import ActiveFlareSamples
from kilnledger.pipelines.validate.synthetic_values.dataset_values import DatasetSeries
from kilnledger.validation.anomalies.synthetic_values import repeated_runs
from kilnledger.validation.anomalies.synthetic_values.log_copies import MIN_SAMPLE_COUNT
from kilnledger.validation.anomalies.synthetic_values.repeated_runs import RUN_LENGTH
from kilnledger.validation.anomalies.synthetic_values.significance import BoolArray, FloatArray, IntArray, count_between
from kilnledger.validation.frames import repeat_value

CROSS_PROJECT_FALSE_POSITIVE_RATE = 1e-6
"""The maximum probability that two independent projects of this size share a run."""
DISTINCT_VALUE_THRESHOLD = 10
_SCHEMA = pl.Schema({"part": pl.Int32, "fingerprint": pl.UInt64, "kind": pl.String})


def build_fingerprints(
    calculation: Calculation, dataset_series: Sequence[DatasetSeries], log: ActiveFlareSamples | None
) -> pl.DataFrame:
    """Return the fingerprints of the project's masses and flare temperatures, by subperiod."""
    all_subperiod_ids = np.array(calculation.subperiods.ids)
    frames = [_SCHEMA.to_frame()]
    fingerprints = list(_fingerprint_masses(dataset_series))
    if log:
        fingerprints += _fingerprint_temperatures(log)
    for kind, days, hashes in fingerprints:
        subperiod_ids = all_subperiod_ids[(np.searchsorted(all_subperiod_ids, days, "right") - 1).clip(0)]
        frame = pl.DataFrame({"part": subperiod_ids.astype(np.int32), "fingerprint": hashes.view(np.uint64)})
        frames.append(frame.hstack([repeat_value("kind", kind, pl.String, frame.height)]))
    return pl.concat(frames)


def _fingerprint_masses(dataset_series: Sequence[DatasetSeries]) -> Iterator[tuple[str, IntArray, IntArray]]:
    """Hash runs of ten masses in recorded order and, for credited masses, sorted by size within each day."""
    for masses in dataset_series:
        series, measurement = masses.series, masses.measurement
        if not (measurement.is_mass and "repeats" in measurement.patterns) or series.values.size < RUN_LENGTH:
            continue
        if measurement.dataset == "moisture" and not _has_weighed_samples(masses):
            continue
        orders = [(np.arange(series.values.size), series.match_probability)]
        if measurement.is_credited:
            daily_counts = count_between(series.days, series.days, series.days)
            # After sorting, any of a day's masses can fill a given position.
            orders.append((np.lexsort((series.values, series.days)), series.match_probability * daily_counts))
        for order, probabilities in orders:
            values = series.values[order]
            is_distinctive = _mark_distinctive_runs(values, probabilities[order])
            yield (
                measurement.dataset,
                series.days[: is_distinctive.size][is_distinctive],
                repeated_runs.hash_runs(values)[is_distinctive],
            )


def _has_weighed_samples(moisture: DatasetSeries) -> bool:
    """Return whether samples were weighed. Percentages and nominal sample masses do not count."""
    wet_g = moisture.rows["wet_mass_g"][moisture.series.start : moisture.series.all_values.size]
    return wet_g.n_unique() > 0.5 * wet_g.len()


def _mark_distinctive_runs(values: FloatArray, probabilities: FloatArray) -> BoolArray:
    """Mark each run of ten values that is unlikely to occur in another project by chance."""
    distinct = np.count_nonzero(np.diff(np.sort(sliding_window_view(values, RUN_LENGTH)), axis=1), axis=1) + 1
    information = np.convolve(-np.log(probabilities.clip(1e-9, 1)), np.ones(RUN_LENGTH), "valid")
    is_distinctive: BoolArray = (information > math.log(values.size**2 / CROSS_PROJECT_FALSE_POSITIVE_RATE)) & (
        distinct >= RUN_LENGTH - 2
    )
    return is_distinctive


def _fingerprint_temperatures(log: ActiveFlareSamples) -> Iterator[tuple[str, IntArray, IntArray]]:
    """Hash each day that has six hours of on-time with varying temperatures."""
    temperatures = np.fmax(log.samples["temperature_c"], 0)
    rows = np.flatnonzero(np.count_nonzero(temperatures, axis=1) >= MIN_SAMPLE_COUNT)
    ordered = np.sort(temperatures, axis=1)
    rows = rows[np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1)[rows] > DISTINCT_VALUE_THRESHOLD]
    digests = b"".join(hashlib.blake2b(temperatures[row].tobytes(), digest_size=8).digest() for row in rows)
    yield "flare", log.days[rows], np.frombuffer(digests, "<i8")
