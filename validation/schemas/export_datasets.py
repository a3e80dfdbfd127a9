"""The datasets that a plant exports. Warehouse columns, templates and the data dictionary derive from these."""

import datetime as dt
from typing import Annotated

import polars as pl

from kilnledger.validation.pandera_api import DateTime, pa
from kilnledger.validation.schemas.dataset_spec import Dataset, define_column, evaluate_row_rule

Instant = Annotated[DateTime, False, "UTC", "us"]
TICKET_DESCRIPTION = "Ticket number, unique within the dataset, the year and the scale"
SCALE_DESCRIPTION = "The scale or pump whose counter issued the ticket"
BATCH_DESCRIPTION = "Kiln batch"
GROSS_DESCRIPTION = "Vehicle with its load; with tare_t, gives the mass where that is empty"
TARE_DESCRIPTION = "Empty vehicle"
_MOISTURE_COLUMN_SETS = (("wet_mass_g", "dry_mass_g"), ("moisture_dry_basis_pct",), ("moisture_wet_basis_pct",))


def _check_net_mass(data: pa.PolarsData, net_column: str) -> pl.LazyFrame:
    """Check `net_column` against gross minus tare. It may be lower, after a deduction for bark or dirt."""
    difference = pl.col("gross_t") - pl.col("tare_t")
    return evaluate_row_rule(data, (difference > 0) & (pl.col(net_column) <= 1.02 * difference))


class RawMaterialRows(pa.DataFrameModel):
    """Weighings of raw material for the kilns."""

    date: dt.date = define_column("Day of the weighing")
    wet_mass_t: float = define_column("Mass as weighed, water included", "t", optional=True, ge=0, le=1e6)
    material: str = define_column("Species or kind of biomass", optional=True)
    batch_id: str = define_column(BATCH_DESCRIPTION, optional=True)
    kiln_design: str = define_column("Design of the kiln charged, as named under [kilns.designs]", optional=True)
    ticket: str = define_column(TICKET_DESCRIPTION, optional=True)
    scale_id: str = define_column(SCALE_DESCRIPTION, optional=True)
    gross_t: float = define_column(GROSS_DESCRIPTION, "t", optional=True, gt=0, le=1e6)
    tare_t: float = define_column(TARE_DESCRIPTION, "t", optional=True, ge=0, le=1e6)

    @pa.dataframe_check(error="gross_t must be above tare_t, and wet_mass_t at most 2% above their difference")
    @classmethod
    def check_net_mass(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the net mass is consistent with gross and tare."""
        return _check_net_mass(data, "wet_mass_t")


class MoistureRows(pa.DataFrameModel):
    """Moisture samples of the raw material."""

    date: dt.date = define_column("Day on which the sample was taken")
    batch_id: str = define_column(BATCH_DESCRIPTION, optional=True)
    wet_mass_g: float = define_column("Mass of the sample before drying", "g", optional=True, gt=0)
    dry_mass_g: float = define_column("Mass of the sample after drying", "g", optional=True, gt=0)
    moisture_dry_basis_pct: float = define_column("Water over dry mass", "%", optional=True, ge=0, le=400)
    moisture_wet_basis_pct: float = define_column("Water over wet mass", "%", optional=True, ge=0, le=80)

    @pa.dataframe_check(error="dry_mass_g must lie between a fifth of wet_mass_g and wet_mass_g")
    @classmethod
    def check_dry_mass(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the dry mass is 20% to 100% of the wet mass."""
        return evaluate_row_rule(data, (pl.col("dry_mass_g") / pl.col("wet_mass_g")).is_between(0.2, 1))


class CharcoalRows(pa.DataFrameModel):
    """Weighings of the charcoal produced."""

    date: dt.date = define_column("Day of the weighing")
    mass_t: float = define_column("Mass of charcoal as weighed", "t", optional=True, ge=0, le=1e6)
    moisture_wet_basis_pct: float = define_column("Water over wet mass", "%", optional=True, ge=0, lt=100)
    batch_id: str = define_column(BATCH_DESCRIPTION, optional=True)
    ticket: str = define_column(TICKET_DESCRIPTION, optional=True)
    scale_id: str = define_column(SCALE_DESCRIPTION, optional=True)
    gross_t: float = define_column(GROSS_DESCRIPTION, "t", optional=True, gt=0, le=1e6)
    tare_t: float = define_column(TARE_DESCRIPTION, "t", optional=True, ge=0, le=1e6)

    @pa.dataframe_check(error="gross_t must be above tare_t, and mass_t at most 2% above their difference")
    @classmethod
    def check_net_mass(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the net mass is consistent with gross and tare."""
        return _check_net_mass(data, "mass_t")


class CharcoalMoistureRows(MoistureRows):
    """Moisture samples of the charcoal."""


class TrucksRows(pa.DataFrameModel):
    """Truck trips with raw material or charcoal."""

    date: dt.date = define_column("Day of the trip")
    cargo: str = define_column("What was carried", isin=["raw_material", "charcoal"])
    distance_km: float = define_column(
        "Length of the trip, on the basis of the baseline distance", "km", ge=0, le=20_000
    )
    load_t: float = define_column("Net load", "t", optional=True, gt=0, le=5_000)
    gross_t: float = define_column("Truck with its load", "t", optional=True, gt=0, le=5_000)
    tare_t: float = define_column("Empty truck", "t", optional=True, ge=0, le=5_000)
    ticket: str = define_column(TICKET_DESCRIPTION, optional=True)
    scale_id: str = define_column(SCALE_DESCRIPTION, optional=True)
    truck_id: str = define_column("Plate or fleet number", optional=True)

    @pa.dataframe_check(error="gross_t must be above tare_t")
    @classmethod
    def check_gross_above_tare(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the gross mass exceeds the tare."""
        return evaluate_row_rule(data, pl.col("gross_t") > pl.col("tare_t"))

    @pa.dataframe_check(error="load_t must be within 2% of gross_t less tare_t")
    @classmethod
    def check_net_load(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the load is within 2% of gross minus tare."""
        return evaluate_row_rule(
            data, ((pl.col("gross_t") - pl.col("tare_t")) / pl.col("load_t")).is_between(0.98, 1.02)
        )


class ElectricityRows(pa.DataFrameModel):
    """Electricity by day, by bill or by register reading."""

    date: dt.date = define_column("Day of the consumption, or of the register's reading", optional=True)
    start: dt.date = define_column("First day of a bill", optional=True)
    end: dt.date = define_column("Last day of a bill", optional=True)
    consumed_kwh: float = define_column("Electricity consumed", "kWh", optional=True, ge=0)
    reading_kwh: float = define_column("The meter's running total", "kWh", optional=True, ge=0)
    generated_kwh: float = define_column(
        "Electricity generated; reported, never netted off", "kWh", optional=True, ge=0
    )
    meter_id: str = define_column("The meter", optional=True)
    timestamp: Instant = define_column("Instead of date: the day with its time", optional=True)
    month: str = define_column("Instead of start and end: a bill's month, as Mar 2019 or 2019-03", optional=True)
    period: str = define_column("Instead of start and end: a bill's first and last day in one cell", optional=True)

    @pa.dataframe_check(error="end must not come before start")
    @classmethod
    def check_date_order(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that a bill does not end before it starts."""
        return evaluate_row_rule(data, pl.col("end") >= pl.col("start"))


class FuelRows(pa.DataFrameModel):
    """Fossil fuel burnt on site."""

    date: dt.date = define_column("Day of use")
    fuel: str = define_column("The fuel, as named under [fuels] or in the defaults")
    quantity: float = define_column("Amount used, in the row's unit", ge=0)
    unit: str = define_column("Unit of the quantity", isin=["l", "m3", "kg", "t"])
    purpose: str = define_column(
        "What it was burnt for; plant if empty", optional=True, isin=["plant", "flare_support"]
    )
    ticket: str = define_column(TICKET_DESCRIPTION, optional=True)
    scale_id: str = define_column(SCALE_DESCRIPTION, optional=True)


class FlareRows(pa.DataFrameModel):
    """Flare readings. A flow may be negative: only the calculation can tell zero drift from a broken meter."""

    timestamp: Instant = define_column("Start of the interval that the reading stands for")
    flare_id: pl.Categorical = define_column("The flare or burner", optional=True)
    temperature_c: float = define_column("Flame temperature; null if unreadable", "°C", ge=-50, le=2000)
    ch4_pct: float = define_column("Methane in the gas, by volume", "%", optional=True, ge=0, le=100)
    flow_nm3_h: float = define_column("Gas flow at 0 °C and 101.325 kPa", "Nm3/h", optional=True)
    flow_m3_h: float = define_column("Gas flow at its own temperature and pressure", "m3/h", optional=True)
    gas_temperature_c: float = define_column("Gas temperature at the flow meter", "°C", optional=True, ge=-50, le=2000)
    gas_pressure_kpa: float = define_column(
        "Absolute gas pressure at the flow meter", "kPa", optional=True, ge=50, le=5000
    )


SIGNAL_BITS = {
    "temperature_c": 1,
    "ch4_pct": 2,
    "flow_nm3_h": 4,
    "flow_m3_h": 8,
    "gas_temperature_c": 16,
    "gas_pressure_kpa": 32,
}
"""The bit of each column in a stored reading's `signals` mask, set if its logger measures that column."""


class DowntimeRows(pa.DataFrameModel):
    """Declared stops of the plant."""

    start: Instant = define_column("When the plant stopped")
    end: Instant = define_column("When it started again")
    reason: str = define_column("Why it stopped", optional=True)
    flare_id: str = define_column("The flare concerned; all of them if empty", optional=True)

    @pa.dataframe_check(error="end must come after start")
    @classmethod
    def check_time_order(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that a stop ends after it starts."""
        return evaluate_row_rule(data, pl.col("end") > pl.col("start"))


class MethaneSamplesRows(pa.DataFrameModel):
    """Periodic analyses of the gas's methane content."""

    timestamp: Instant = define_column("When the sample was drawn")
    ch4_pct: float = define_column("Methane in the gas, by volume", "%", ge=0, le=100)
    flare_id: str = define_column("The flare concerned; all of them if empty", optional=True)


class BatchesRows(pa.DataFrameModel):
    """The temperature and yield of each kiln batch."""

    date: dt.date = define_column("Day of the batch")
    batch_id: str = define_column(BATCH_DESCRIPTION)
    temperature_c: float = define_column("Mean charcoaling temperature", "°C", ge=0, le=2000)
    yield_pct: float = define_column("Charcoal over dry raw material, by mass", "%", gt=0, le=100)


class CalibrationsRows(pa.DataFrameModel):
    """The due date, completion date and error of each calibration."""

    dataset: str = define_column("The dataset that the instrument feeds")
    column_: str = define_column("The column that the instrument feeds", alias="column")
    due: dt.date = define_column("Day on which calibration fell due")
    done: dt.date = define_column("Day on which it was done; empty if it still is not", optional=True)
    max_error_pct: float = define_column("Maximum permissible error", "%", ge=0, lt=100)
    found_error_pct: float = define_column("Error found at the calibration", "%", optional=True, gt=-100, lt=100)
    instrument_id: str = define_column("A flare_id, meter_id or scale_id, to move only its readings", optional=True)
    certificate: str = define_column(
        "The certificate: its number, or its path such as evidence/scale-2021.pdf", optional=True
    )


class CorrectionsRows(pa.DataFrameModel):
    """Recorded changes to cells of other files."""

    file: str = define_column("The export, by its path under exports/; a sheet follows a #")
    line: float = define_column(
        "Line of the file, or row of the sheet. To void rows, also a range such as 20-35", ge=1, le=2**31
    )
    column_: str = define_column("Our name or the file's name for the column; `row` to void the row", alias="column")
    was: str = define_column("What the cell holds now", optional=True)
    becomes: str = define_column("What it should hold; `void` to void the row", optional=True)
    reason: str = define_column("Why, and on what evidence")
    approved_by: str = define_column("Who approved the correction")
    last_line: float = define_column("The last line to void; set by a range in `line`", optional=True, ge=1, le=2**31)


class BiomassRows(pa.DataFrameModel):
    """Weighings of the biomass burnt under AMS-III.E."""

    date: dt.date = define_column("Day of combustion")
    mass_t: float = define_column("Biomass burnt", "t", optional=True, ge=0, le=1e6)
    ticket: str = define_column(TICKET_DESCRIPTION, optional=True)
    scale_id: str = define_column(SCALE_DESCRIPTION, optional=True)
    gross_t: float = define_column(GROSS_DESCRIPTION, "t", optional=True, gt=0, le=1e6)
    tare_t: float = define_column(TARE_DESCRIPTION, "t", optional=True, ge=0, le=1e6)

    @pa.dataframe_check(error="gross_t must be above tare_t, and mass_t at most 2% above their difference")
    @classmethod
    def check_net_mass(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the net mass is consistent with gross and tare."""
        return _check_net_mass(data, "mass_t")


def _define_weighing_dataset(
    name: str, description: str, model: type[pa.DataFrameModel], net_column: str, *, is_credited: bool
) -> Dataset:
    return Dataset(
        name,
        description,
        model,
        column_sets=((net_column,), ("gross_t", "tare_t")),
        is_credited=is_credited,
        amount_column=net_column,
    )


EXPORT_DATASETS: dict[str, Dataset] = {
    dataset.name: dataset
    for dataset in (
        _define_weighing_dataset(
            "raw_material",
            "Weighings of wood or other biomass for the kilns",
            RawMaterialRows,
            "wet_mass_t",
            is_credited=True,
        ),
        Dataset(
            "moisture",
            "Moisture samples of the raw material",
            MoistureRows,
            column_sets=_MOISTURE_COLUMN_SETS,
        ),
        _define_weighing_dataset(
            "charcoal", "Weighings of the charcoal produced", CharcoalRows, "mass_t", is_credited=False
        ),
        Dataset(
            "charcoal_moisture",
            "Moisture samples of the charcoal, where the weighings do not give it",
            CharcoalMoistureRows,
            column_sets=_MOISTURE_COLUMN_SETS,
        ),
        Dataset(
            "trucks",
            "Trips with raw material or charcoal",
            TrucksRows,
            column_sets=(("load_t",), ("gross_t", "tare_t")),
        ),
        Dataset(
            "electricity",
            "Electricity by day, by bill or by register reading",
            ElectricityRows,
            column_sets=(
                ("date", "consumed_kwh"),
                ("start", "end", "consumed_kwh"),
                ("date", "reading_kwh"),
                ("timestamp", "reading_kwh"),
                ("month", "consumed_kwh"),
                ("period", "consumed_kwh"),
            ),
            spans_years=True,
            amount_column="consumed_kwh",
        ),
        Dataset("fuel", "Fossil fuel burnt on site", FuelRows, amount_column="quantity"),
        Dataset("flare", "Readings of each flare or burner", FlareRows, is_log=True),
        Dataset("downtime", "Declared stops of the plant", DowntimeRows, spans_years=True),
        Dataset("methane_samples", "Periodic gas analyses, where there is no analyser (v02, v04)", MethaneSamplesRows),
        Dataset("batches", "Temperature and yield of each batch, for Annex I as SMG_p", BatchesRows, spans_years=True),
        Dataset(
            "calibrations", "When each instrument's calibration was due and done", CalibrationsRows, spans_years=True
        ),
        Dataset("corrections", "Recorded changes to cells of other files", CorrectionsRows),
        _define_weighing_dataset(
            "biomass", "Weighings of the biomass burnt (AMS-III.E)", BiomassRows, "mass_t", is_credited=True
        ),
    )
}
