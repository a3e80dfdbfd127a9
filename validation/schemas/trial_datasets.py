"""The datasets of a kiln trial, by annex of AMS-III.K."""

import polars as pl

from kilnledger.validation.pandera_api import pa
from kilnledger.validation.schemas.dataset_spec import Dataset, define_column, evaluate_row_rule

RUN_DESCRIPTION = "The carbonisation run"
YIELD_DESCRIPTION = "Charcoal over dry raw material, by mass"


class LabRows(pa.DataFrameModel):
    """Laboratory runs of an Annex I trial."""

    temperature_c: float = define_column("Charcoaling temperature", "°C", gt=0, le=2000)
    ch4_kg_per_t: float = define_column("Methane released per tonne of dry raw material", "kg/t", ge=0, le=1000)
    yield_pct: float = define_column(YIELD_DESCRIPTION, "%", gt=0, le=100)


class FieldRows(pa.DataFrameModel):
    """Field kiln temperatures of an Annex I trial."""

    kiln: str = define_column("The pit or kiln")
    location: str = define_column("The measuring point in it")
    temperature_c: float = define_column("Temperature of the charcoaling zone", "°C", gt=0, le=2000)
    yield_pct: float = define_column(YIELD_DESCRIPTION, "%", gt=0, le=100)
    hour: float = define_column("Hour of the pyrolysis phase", optional=True, ge=0)


class RunRows(pa.DataFrameModel):
    """The columns that Annex II and Annex III runs share."""

    run: str = define_column(RUN_DESCRIPTION)
    family: str = define_column("The family of kilns, as named under [families]")
    wood_kg: float = define_column("Wood loaded, water included", "kg", gt=0)
    moisture_dry_basis_pct: float = define_column(
        "Water over dry mass; else from disks", "%", optional=True, ge=0, le=400
    )
    duration_min: float = define_column("Length of the run", "min", optional=True, gt=0)


class BalanceRunRows(RunRows):
    """Mass balance runs of an Annex II trial."""

    charcoal_kg: float = define_column("Charcoal unloaded", "kg", gt=0)
    brands_kg: float = define_column("Partly charred wood unloaded", "kg", ge=0)
    wood_nitrogen_pct: float = define_column("Nitrogen in the dry wood, by mass", "%", ge=0, le=20)
    charcoal_nitrogen_pct: float = define_column("Nitrogen in the charcoal, by mass", "%", ge=0, le=20)

    @pa.dataframe_check(error="charcoal_kg and brands_kg together must be less than wood_kg")
    @classmethod
    def check_mass_loss(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that charcoal and brands weigh less than the wood loaded."""
        return evaluate_row_rule(data, pl.col("charcoal_kg") + pl.col("brands_kg") < pl.col("wood_kg"))


class GasSampleRows(pa.DataFrameModel):
    """Gas samples of an Annex II trial."""

    run: str = define_column(RUN_DESCRIPTION)
    condensate_kg: float = define_column("Liquid drained from the condenser", "kg", ge=0)
    gas_m3: float = define_column("Dry gas in the gasometer", "m3", gt=0)
    gas_temperature_c: float = define_column("Gasometer temperature", "°C", ge=-50, le=2000)
    gas_pressure_atm: float = define_column("Absolute gasometer pressure", "atm", ge=0.4, le=10)
    co2_pct: float = define_column("Carbon dioxide, molar", "%", ge=0, le=100)
    co_pct: float = define_column("Carbon monoxide, molar", "%", ge=0, le=100)
    o2_pct: float = define_column("Oxygen, molar", "%", ge=0, le=100)
    h2_pct: float = define_column("Hydrogen, molar", "%", ge=0, le=100)
    n2_pct: float = define_column("Nitrogen, molar", "%", ge=0, le=100)
    ch4_pct: float = define_column("Methane, molar", "%", ge=0, le=100)

    @pa.dataframe_check(error="the six gases must not add up to more than 101%")
    @classmethod
    def check_gas_total(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the gas fractions sum to at most 101%."""
        return evaluate_row_rule(data, pl.sum_horizontal(pl.col("^.*_pct$")) <= 101)


class HeliumRunRows(RunRows):
    """Helium tracing runs of an Annex III trial."""

    helium_nm3_h: float = define_column("Helium injected, at 0 °C and 101.325 kPa", "Nm3/h", gt=0)
    helium_purity_pct: float = define_column("Purity of the helium", "%", gt=0, le=100)


class FlueGasRows(pa.DataFrameModel):
    """Flue gas analyses of an Annex III trial."""

    run: str = define_column(RUN_DESCRIPTION)
    elapsed_min: float = define_column("Time since ignition", "min", ge=0)
    helium_ppm: float = define_column("Helium in the flue gas, the air's 5 ppm included", "ppm", gt=5, le=1e6)
    ch4_pct: float = define_column("Methane in the flue gas, by volume", "%", ge=0, le=100)


class WoodLogRows(pa.DataFrameModel):
    """Diameters of the logs in a run's stack."""

    run: str = define_column(RUN_DESCRIPTION)
    diameter_cm: float = define_column("Diameter of the log at mid-length", "cm", gt=0, le=500)


class WoodDiskRows(WoodLogRows):
    """Moisture disks cut from a run's stack."""

    wet_mass_g: float = define_column("Mass of the disk before drying", "g", gt=0)
    dry_mass_g: float = define_column("Mass of the disk after drying", "g", gt=0)

    @pa.dataframe_check(error="dry_mass_g must not be above wet_mass_g")
    @classmethod
    def check_dry_mass(cls, data: pa.PolarsData) -> pl.LazyFrame:
        """Check that the dry mass does not exceed the wet mass."""
        return evaluate_row_rule(data, pl.col("dry_mass_g") <= pl.col("wet_mass_g"))


def _index_by_name(*datasets: Dataset) -> dict[str, Dataset]:
    return {dataset.name: dataset for dataset in datasets}


_WOOD_STACK_DATASETS = (
    Dataset("disks", "Wood disks cut from the stack", WoodDiskRows),
    Dataset("logs", "Every log of the stack", WoodLogRows),
)
TRIAL_DATASETS: dict[int, dict[str, Dataset]] = {
    1: _index_by_name(
        Dataset("lab", "Laboratory runs", LabRows), Dataset("field", "Temperatures of field kilns", FieldRows)
    ),
    2: _index_by_name(
        Dataset("runs", "Mass-balance runs", BalanceRunRows),
        Dataset("intervals", "Six-hour gas samples", GasSampleRows),
        *_WOOD_STACK_DATASETS,
    ),
    3: _index_by_name(
        Dataset("runs", "Helium-tracing runs", HeliumRunRows),
        Dataset("analyses", "Flue gas analyses", FlueGasRows),
        *_WOOD_STACK_DATASETS,
    ),
}
