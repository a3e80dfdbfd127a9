"""Calculates the baseline, transport and energy emissions from weighings, trips and meters."""

from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.parameters import Parameters, Stocks
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods
from kilnledger.pipelines.emissions.figures import column_to_term, evaluate_equation
from kilnledger.pipelines.emissions.step_outputs import (
    AppliedInterpretation,
    IntermediateTable,
    StepOutput,
    StepOutputs,
    Term,
)
from kilnledger.validation.distributions import compute_t_critical_value


@dataclass(frozen=True)
class RawMaterialMass:
    """The wet and dry mass of raw material, and the baseline emissions."""

    samples: pl.DataFrame
    weighings: pl.DataFrame
    wet: Term
    weighed_dry: Term
    dry: Term
    baseline: Term
    step_outputs: StepOutputs


@dataclass(frozen=True)
class TransportEmissions:
    """Truck trips, charcoal output and transport emissions."""

    trips: pl.DataFrame
    charcoal: Term
    emissions: Term
    step_outputs: StepOutputs


@dataclass(frozen=True)
class EnergyEmissions:
    """Electricity and fuel consumption, and their emissions."""

    burns: pl.DataFrame
    electricity: Term
    grid: Term
    plant_fuel: Term
    support_fuel: Term
    step_outputs: StepOutputs


def calculate_raw_material_mass(
    subperiods: CharcoalSubperiods,
    raw_material: pl.DataFrame,
    moisture: pl.DataFrame,
    stocks: Stocks,
    configured: Parameters,
) -> RawMaterialMass:
    """Calculate the dry mass of raw material and the baseline emissions."""
    samples = subperiods.select_rows(
        queries.fetch_frame("ams_iii_k/samples", moisture=subperiods.fill_from_period(moisture))
    )
    weighings = queries.fetch_frame(
        "ams_iii_k/weighings", raw_material=subperiods.select_rows(raw_material), samples=samples
    )
    sums = queries.fetch_frame("ams_iii_k/dry_mass", parts=subperiods.frame, weighings=weighings, samples=samples)
    operating = subperiods.filter_by(lambda subperiod: not subperiod.is_idle)
    idle = subperiods.filter_by(lambda subperiod: subperiod.is_idle)
    delivered = operating.filter_by(lambda subperiod: subperiod.id in stocks.opening)
    wet = column_to_term(sums, "raw_material_wet_t")
    weighed = column_to_term(delivered.select_rows(sums), "weighed_dry_t")
    (dry,) = evaluate_equation(
        delivered.ids,
        "ams_iii_k/stocks",
        weighed_dry_t=weighed,
        opening_stock_dry_t=stocks.opening,
        closing_stock_dry_t=stocks.closing,
    )
    dry = dry.with_fallback(idle.make_constant_term("raw_material_dry_t", 0, "The year is idle"))
    dry = dry.with_fallback(column_to_term(sums, "weighed_dry_t", "raw_material_dry_t"))
    (baseline,) = evaluate_equation(
        operating.ids,
        "ams_iii_k/baseline",
        raw_material_dry_t=dry,
        baseline_t_per_t=configured.baseline_t_per_t,
        legal_t_per_t=configured.legal_t_per_t,
        gwp_ch4=configured.gwp_ch4,
    )
    baseline = baseline.with_fallback(idle.make_constant_term("baseline_tco2e", 0, "The year is idle"))
    step_outputs: StepOutputs = (
        *(wet, weighed, dry, *_calculate_sampling_precision(operating, operating.select_rows(sums)), baseline),
        *(_report_impossible_stock(subperiod, stocks, weighed) for subperiod in delivered if dry[subperiod.id] < 0),
        *operating.cite_interpretation("moisture"),
        *_cite_borrowed_rows(operating, samples),
        IntermediateTable("samples", samples, "moisture"),
        IntermediateTable("weighings", weighings, "raw_material"),
    )
    return RawMaterialMass(samples, weighings, wet, weighed.with_fallback(dry), dry, baseline, step_outputs)


def _report_impossible_stock(subperiod: CharcoalSubperiod, stocks: Stocks, delivered: Term) -> StepOutput:
    message = (
        f"The closing stock, {stocks.closing[subperiod.id]:,.1f} t, is more than the opening stock of "
        f"{stocks.opening[subperiod.id]:,.1f} t and the deliveries of {delivered[subperiod.id]:,.1f} t together. "
        "Check both stocks, which are in dry tonnes, and send any deliveries that are missing."
    )
    return subperiod.make_finding("block", "stock_impossible", message, PROJECT_FILE_NAME)


def calculate_transport_emissions(
    subperiods: CharcoalSubperiods,
    trucks: pl.DataFrame,
    charcoal: pl.DataFrame,
    raw_material: RawMaterialMass,
    configured: Parameters,
) -> TransportEmissions:
    """Calculate the emissions from the incremental transport of raw material and charcoal."""
    trips = subperiods.select_rows(
        queries.fetch_frame("ams_iii_k/trips", trucks=subperiods.fill_from_period(trucks, "cargo"))
    )
    sums = queries.fetch_frame("ams_iii_k/haulage", parts=subperiods.frame, charcoal=charcoal, trips=trips)
    charcoal_output, legs = column_to_term(sums, "charcoal_t"), {}
    carried_values = {}
    for subperiod in subperiods:
        if subperiod.settings.transport.mass == "dry":
            mass = raw_material.dry
        else:
            mass = raw_material.wet
        carried_values[subperiod.id] = mass.values[subperiod.id]
    carried = Term(carried_values)
    step_outputs: list[StepOutput] = [charcoal_output]
    for cargo, hauled, baseline_km in (
        ("raw_material", carried, configured.baseline_raw_material_km),
        ("charcoal", charcoal_output, configured.baseline_charcoal_km),
    ):
        name = f"{cargo}_transport_tco2e"
        load = column_to_term(sums, f"{cargo}_load_t")
        distance = column_to_term(sums, f"{cargo}_km")
        extra, leg = evaluate_equation(
            subperiods.ids,
            "ams_iii_k/transport_leg",
            f"{cargo}_extra_km",
            name,
            trip_km=distance,
            baseline_km=baseline_km,
            hauled_t=hauled,
            load_t=load,
            truck_co2_t_per_km=configured.truck_co2_t_per_km,
        )
        for subperiod in subperiods:
            unused = "trucks" in subperiod.settings.not_used
            if subperiod.id in load:
                step_outputs.append(subperiod.cite_interpretation("truck_load"))
                if subperiod.settings.transport.mass != "dry":
                    step_outputs.append(subperiod.cite_interpretation("transport_wet"))
                continue
            explanation = "Nothing was carried"
            if unused:
                explanation = "project.toml lists trucks under not_used"
            leg = leg.with_fallback(subperiod.make_term(name, 0, "constant", explanation))
            if hauled[subperiod.id] and not (unused or subperiod.is_idle):
                message = f"No truck carried {cargo} this year, so its transport is unknown. Send the trips."
                step_outputs.append(
                    subperiod.make_finding("block", "dataset_missing", message, context={"cargo": cargo})
                )
        step_outputs += [load, distance, extra, leg]
        legs[name] = leg
    (emissions,) = evaluate_equation(subperiods.ids, "ams_iii_k/transport", **legs)
    step_outputs += [
        emissions,
        *_cite_borrowed_rows(subperiods, trips),
        IntermediateTable("trips", trips, "trucks"),
        IntermediateTable("charcoal", subperiods.select_rows(charcoal), "charcoal"),
    ]
    return TransportEmissions(trips, charcoal_output, emissions, tuple(step_outputs))


def prorate_electricity(subperiods: CharcoalSubperiods, electricity: pl.DataFrame) -> pl.DataFrame:
    """Prorate bills and register readings over the days of `subperiods`."""
    calendar = subperiods.members[0].calendar
    return queries.fetch_frame(
        "ams_iii_k/electricity_days",
        electricity=electricity,
        from_day=subperiods.days["date"][0],
        to_day=subperiods.days["date"][-1],
        crediting_start=calendar.start,
        crediting_end=calendar.end,
    )


def calculate_energy_emissions(
    subperiods: CharcoalSubperiods, metered_days: pl.DataFrame, fuel: pl.DataFrame, configured: Parameters
) -> EnergyEmissions:
    """Calculate the emissions from grid electricity and fuel."""
    days = subperiods.select_rows(metered_days)
    burns = queries.fetch_frame(
        "ams_iii_k/burns", fuel=subperiods.select_rows(fuel), fuel_factors=configured.fuel_factors
    )
    sums = queries.fetch_frame("ams_iii_k/energy", parts=subperiods.frame, electricity_days=days, burns=burns)
    electricity, generated, plant, support = (column_to_term(sums, name) for name in sums.columns[1:])
    (grid,) = evaluate_equation(
        subperiods.ids,
        "ams_iii_k/grid",
        electricity_mwh=electricity,
        grid_co2_t_per_mwh=configured.grid_co2_t_per_mwh,
        loss_fraction=configured.loss_fraction,
    )
    grid = grid.with_fallback(
        subperiods.filter_by(lambda subperiod: subperiod.is_idle).make_constant_term(
            "grid_tco2e", 0, "The year is idle, and has no electricity records"
        )
    )
    grid = grid.with_fallback(
        subperiods.make_constant_term("grid_tco2e", 0, "project.toml lists electricity under not_used")
    )
    prorated_forms = (
        days.filter(pl.col("form") != "day").select("part", is_bill=pl.col("form") == "bill").unique().sort(pl.all())
    )
    step_outputs: StepOutputs = (
        *(electricity, generated, plant, support, grid),
        *(
            AppliedInterpretation(subperiod, "bills" if is_bill else "registers")
            for subperiod, is_bill in prorated_forms.rows()
        ),
        IntermediateTable("electricity_days", days, "electricity"),
        IntermediateTable("burns", burns, "fuel"),
    )
    return EnergyEmissions(burns, electricity, grid, plant, support, step_outputs)


def _calculate_sampling_precision(subperiods: CharcoalSubperiods, sums: pl.DataFrame) -> StepOutputs:
    samples, mean, deviation = (column_to_term(sums, f"moisture_{name}") for name in ("samples", "mean", "sd"))
    with_deviation = subperiods.filter_by(lambda subperiod: subperiod.id in deviation and mean[subperiod.id])
    quantile = with_deviation.build_term(
        lambda subperiod: subperiod.make_term(
            "student_t",
            compute_t_critical_value(0.9, samples[subperiod.id]),
            "constant",
            f"{samples[subperiod.id] - 1:g} degrees of freedom",
        )
    )
    precision = evaluate_equation(
        with_deviation.ids,
        "ams_iii_k/precision",
        student_t=quantile,
        moisture_sd=deviation,
        moisture_samples=samples,
        moisture_mean=mean,
    )
    return (samples, mean, deviation, quantile, *precision)


def _cite_borrowed_rows(subperiods: CharcoalSubperiods, rows: pl.DataFrame) -> list[AppliedInterpretation]:
    borrowers = set(rows["part"].filter(rows["is_borrowed"]))
    return [subperiod.cite_interpretation("borrowed") for subperiod in subperiods if subperiod.id in borrowers]
