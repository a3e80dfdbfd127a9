"""Detects truck weighings that are counted as kiln charges, although they may be deliveries to the yard."""

from collections.abc import Iterator

import polars as pl

from kilnledger.pipelines.emissions.ams_iii_k.charcoal_calculation import CharcoalCalculation
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.validation.anomaly_model import Anomaly


def check_weighing_basis(calculation: Calculation) -> Iterator[StepOutput]:
    """Yield an anomaly for each subperiod that has truck weighings and no `raw_material_basis`."""
    if not isinstance(calculation, CharcoalCalculation):
        return
    for subperiod in calculation.subperiods.filter_by(lambda subperiod: not subperiod.is_idle):
        yield subperiod.record_checks("raw_material_basis_missing")
        if "raw_material_basis" in subperiod.settings.model_fields_set:
            continue
        weighings = _select_truck_weighings(calculation).filter(period=subperiod.period_id)
        if weighings.height:
            # Nothing bounds the wood that was still in the yard.
            file = min(weighings["source_file"])
            anomaly = Anomaly(
                "raw_material_basis_missing",
                file,
                context={"keys": ["raw_material_basis"]},
                replacement=subperiod.forfeit_all_days(),
            )
            yield subperiod.report_anomaly(anomaly)


def _select_truck_weighings(calculation: CharcoalCalculation) -> pl.DataFrame:
    """Return the weighings that have a tare or a vehicle, in their own file or through the truck log."""
    trips = calculation.tables["trucks"].filter(cargo="raw_material")
    truck_files = set(trips["source_file"].unique())
    for report in calculation.inputs.rows.file_reports:
        if any(lexicon.has_concept(header, "tare", "truck") for header in report.unused_columns):
            truck_files.add(report.file)
    return calculation.tables["raw_material"].filter(
        pl.col("tare_t").is_not_null()
        | pl.col("source_file").is_in(truck_files)
        | pl.struct("date", "ticket").is_in(trips.drop_nulls("ticket").select("date", "ticket").to_struct().implode())
    )
