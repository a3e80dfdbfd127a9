"""The rows and daily totals of a charcoal plant's operating subperiods, in the form that the detectors take.

Masses are used as recorded, so that a calibration adjustment is not detected as a step change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.step_outputs import Term
from kilnledger.pipelines.ingest.cleaning.tickets import normalize_ticket
from kilnledger.validation.anomalies.time_series.daily_series import DayMask, FloatArray, Timeline, divide_or_zero

CARGOES = ("raw_material", "charcoal")


@dataclass(frozen=True)
class PlantRecords:
    """A view of `calculation`. Every table of weighed rows has its net mass in `mass_t`."""

    calculation: CharcoalCalculation
    timeline: Timeline

    def select_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the `rows` of the operating subperiods, in date order."""
        rows = self.calculation.operating_subperiods.select_rows(rows)
        if rows["date"].is_sorted():
            return rows
        return rows.sort("date", maintain_order=True)

    def select_dataset(self, dataset: str) -> pl.DataFrame:
        """Return the rows of `dataset` in the operating subperiods, in date order."""
        return self.select_rows(self.calculation.tables[dataset])

    def broadcast_to_days(self, term: Term) -> FloatArray:
        """Return each day's value of `term` in its subperiod, or 0 if it has none."""
        subperiod_ids, subperiod_indexes = np.unique(self.timeline.days["part"].to_numpy(), return_inverse=True)
        return np.array([term.get_value(int(subperiod_id)) or 0.0 for subperiod_id in subperiod_ids])[subperiod_indexes]

    def build_usage_mask(self, dataset: str) -> DayMask:
        """Mark the days on which `dataset` is not listed under not_used, which is evaluated as a statement."""
        subperiods = self.calculation.operating_subperiods
        using_subperiods = subperiods.filter_by(lambda subperiod: dataset not in subperiod.settings.not_used)
        return np.isin(self.timeline.days["part"], using_subperiods.ids)

    @cached_property
    def weighings(self) -> pl.DataFrame:
        """The rows of raw_material, with a normalized `ticket_key`."""
        rows = self.select_dataset("raw_material").rename({"wet_mass_t": "mass_t"})
        return rows.with_columns(ticket_key=normalize_ticket(pl.col("ticket")))

    @cached_property
    def trips(self) -> pl.DataFrame:
        """The rows of trucks, with a normalized `ticket_key`."""
        load_t = pl.coalesce("load_t", pl.col("gross_t") - pl.col("tare_t"))
        return self.select_dataset("trucks").with_columns(
            mass_t=load_t, load_t=load_t, ticket_key=normalize_ticket(pl.col("ticket"))
        )

    @cached_property
    def samples(self) -> pl.DataFrame:
        """The moisture samples. See samples.sql."""
        return self.select_rows(self.calculation.result.plant.mass.samples).filter(~pl.col("is_borrowed"))

    @cached_property
    def dried_weighings(self) -> pl.DataFrame:
        """The weighings with their moisture and dry mass. See weighings.sql."""
        return self.select_rows(self.calculation.result.plant.mass.weighings)

    @cached_property
    def meter_days(self) -> pl.DataFrame:
        """The electricity of each source row and day. See electricity_days.sql."""
        return self.select_dataset("electricity")

    @cached_property
    def burns(self) -> pl.DataFrame:
        """The fuel records with their mass and emissions. See burns.sql."""
        return self.select_rows(self.calculation.result.plant.power.burns)

    @cached_property
    def flare_days(self) -> pl.DataFrame:
        """The hours and methane of each flare and day. See flare_days.sql."""
        return self.select_rows(self.calculation.result.daily.flare_days)

    @cached_property
    def wet_t(self) -> FloatArray:
        """The daily mass of raw material, as weighed."""
        return self.timeline.sum_by_day(self.weighings, "mass_t")

    @cached_property
    def dry_t(self) -> FloatArray:
        """The daily dry mass of the raw material weighed."""
        dry_t, wet_t = (self.timeline.sum_by_day(self.dried_weighings, name) for name in ("dry_mass_t", "wet_mass_t"))
        return self.wet_t * divide_or_zero(dry_t, wet_t)

    @cached_property
    def charcoal_t(self) -> FloatArray:
        """The daily mass of charcoal."""
        return self.timeline.sum_by_day(self.select_dataset("charcoal"), "mass_t")

    @cached_property
    def delivery_days(self) -> DayMask:
        """The days on which the weighings are deliveries rather than charges."""
        return np.isin(self.timeline.days["part"], list(self.calculation.fixed_inputs.stocks.opening.values))

    @cached_property
    def production_t(self) -> FloatArray:
        """Daily dry tonnes. Deliveries do not show daily production, so they are prorated by charcoal output."""
        timeline = self.timeline
        starts_subperiod = np.diff(timeline.days["part"].to_numpy(), prepend=0) != 0
        subperiod_dry_t = self.broadcast_to_days(self.calculation.result.plant.mass.dry)
        period_dry_t = timeline.sum_over_period(subperiod_dry_t * starts_subperiod)
        charcoal_share = divide_or_zero(self.charcoal_t, timeline.sum_over_period(self.charcoal_t))
        return np.where(self.delivery_days, charcoal_share * period_dry_t, self.dry_t)
