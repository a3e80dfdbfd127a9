"""Resolves each subperiod's parameters from project.toml, and blocks a subperiod that lacks one."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.config.models.ams_iii_k import FuelSettings
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, Project
from kilnledger.pipelines.emissions import common_terms, gwp
from kilnledger.pipelines.emissions.ams_iii_k import methane_factors, versions
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiods
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.figures import evaluate_equation
from kilnledger.pipelines.emissions.step_outputs import Constant, StepOutput, StepOutputs, SubperiodFinding, Term
from kilnledger.pipelines.ingest.columns.vocabulary import normalize_category

FUEL_KEYS = ("density_kg_per_l", "ncv_gj_per_t", "co2_t_per_tj", "carbon_fraction")


@dataclass(frozen=True)
class Parameters:
    """The AMS-III.K parameters of each subperiod."""

    gwp_ch4: Term
    baseline_t_per_t: Term
    legal_t_per_t: Term
    truck_co2_t_per_km: Term
    baseline_raw_material_km: Term
    baseline_charcoal_km: Term
    grid_co2_t_per_mwh: Term
    loss_fraction: Term
    fuel_factors: pl.DataFrame
    leakage_tco2e: Term
    cap_tco2e: Term
    step_outputs: StepOutputs


@dataclass(frozen=True)
class Stocks:
    """The opening and closing stocks of raw material, in dry tonnes."""

    opening: Term
    closing: Term
    step_outputs: StepOutputs


def resolve_parameters(
    subperiods: CharcoalSubperiods, tables: Tables, project: Project, studies: StudyEvaluator
) -> Parameters:
    """Return each subperiod's parameters, from project.toml, studies or the defaults."""

    def select_subperiods_requiring(dataset: str) -> CharcoalSubperiods:
        period_ids = set(tables[dataset]["period"].unique())
        return subperiods.filter_by(
            lambda subperiod: (
                subperiod.period_id in period_ids or not (subperiod.is_idle or dataset in subperiod.settings.not_used)
            )
        )

    operating = subperiods.filter_by(lambda subperiod: not subperiod.is_idle)
    with_trucks = select_subperiods_requiring("trucks")
    with_electricity = select_subperiods_requiring("electricity")
    gwp_terms = gwp.select_gwp(subperiods)
    estimate = common_terms.prorate_registered_estimate(subperiods)
    baseline_factors = [
        methane_factors.resolve_methane_factor(
            subperiod, "baseline_t_per_t", subperiod.settings.baseline, "baseline", studies
        )
        for subperiod in operating
    ]
    baseline = Term.from_terms(factor.term for factor in baseline_factors)
    no_legal_requirement = Constant(0, "No legal requirement is stated")
    legal = operating.make_configured_term(
        "legal_t_per_t",
        lambda settings: settings.baseline.legal_methane_t_per_t,
        "baseline.legal_methane_t_per_t",
        no_legal_requirement,
    )
    truck = with_trucks.make_configured_term(
        "truck_co2_t_per_km", lambda settings: settings.transport.co2_t_per_km, "transport.co2_t_per_km"
    )
    raw_material_km = with_trucks.make_configured_term(
        "baseline_raw_material_km",
        lambda settings: settings.transport.baseline_raw_material_km,
        "transport.baseline_raw_material_km",
    )
    charcoal_km = with_trucks.make_configured_term(
        "baseline_charcoal_km",
        lambda settings: settings.transport.baseline_charcoal_km,
        "transport.baseline_charcoal_km",
    )
    grid = with_electricity.make_configured_term(
        "grid_co2_t_per_mwh", lambda settings: settings.electricity.co2_t_per_mwh, "electricity.co2_t_per_mwh"
    )
    loss = with_electricity.make_configured_term(
        "loss_fraction",
        lambda settings: settings.electricity.loss_fraction,
        "electricity.loss_fraction",
        Constant(0, "None is stated"),
    )
    fuel_factors, fuel_outputs = _resolve_fuel_factors(subperiods, tables["fuel"])
    leakage = common_terms.prorate_by_days(
        subperiods,
        "leakage_tco2e",
        lambda settings: settings.leakage_tco2e,
        "years.{year}.leakage_tco2e",
        Constant(0, "None is declared"),
    )
    cap = _calculate_cap(subperiods, estimate.term)
    step_outputs: StepOutputs = (
        *gwp_terms.step_outputs,
        *estimate.step_outputs,
        *(step_output for factor in baseline_factors for step_output in factor.step_outputs),
        legal,
        *_check_legal_factor(operating, baseline, legal, project),
        *(truck, raw_material_km, charcoal_km, grid, loss, *fuel_outputs, *leakage.step_outputs, *cap.step_outputs),
    )
    return Parameters(
        gwp_terms.ch4,
        baseline,
        legal,
        truck,
        raw_material_km,
        charcoal_km,
        grid,
        loss,
        fuel_factors,
        leakage.term,
        cap.term,
        step_outputs,
    )


def resolve_stocks(subperiods: CharcoalSubperiods) -> Stocks:
    """Return the stocks of subperiods whose weights are deliveries: the year's at its ends, and [stocks] in between."""
    opening, closing = Term(), Term()
    step_outputs: list[StepOutput] = []
    for subperiod in subperiods.filter_by(lambda subperiod: not subperiod.is_idle):
        settings = subperiod.settings
        year = subperiod.calendar.get_year_range(subperiod.year)
        key = f"years.{subperiod.year}"
        if settings.raw_material_basis != "delivered":
            if settings.opening_stock_dry_t or settings.closing_stock_dry_t or settings.stocks:
                message = (
                    "Stocks are stated but not used. If the weights are deliveries, set raw_material_basis = "
                    '"delivered".'
                )
                step_outputs.append(
                    subperiod.make_finding(
                        "review",
                        "stocks_unused",
                        message,
                        PROJECT_FILE_NAME,
                        context={"keys": ["opening_stock_dry_t", "closing_stock_dry_t"]},
                        replacement=subperiod.override_setting("raw_material_basis", "delivered"),
                    )
                )
            continue
        previous_day = subperiod.date_range.start - ONE_DAY
        last_day = subperiod.date_range.end
        if subperiod.date_range.start == year.start:
            opening_stock = settings.opening_stock_dry_t
            opening_key = f"{key}.opening_stock_dry_t"
        else:
            opening_stock = settings.stocks.get(previous_day)
            opening_key = f"stocks.{previous_day}"
        if last_day == year.end:
            closing_stock = settings.closing_stock_dry_t
            closing_key = f"{key}.closing_stock_dry_t"
        else:
            closing_stock = settings.stocks.get(last_day)
            closing_key = f"stocks.{last_day}"
        unchanged = None
        if subperiod.provisional and opening_stock and not closing_stock:
            unchanged = Constant(opening_stock.value, "Not yet stated, so taken as the opening stock")
            step_outputs.append(subperiod.cite_interpretation("stock_unchanged"))
        opening = opening.with_fallback(
            subperiod.make_configured_term("opening_stock_dry_t", opening_stock, opening_key)
        )
        closing = closing.with_fallback(
            subperiod.make_configured_term("closing_stock_dry_t", closing_stock, closing_key, unchanged)
        )
    return Stocks(opening, closing, (opening, closing, *step_outputs))


def _check_legal_factor(
    subperiods: CharcoalSubperiods, baseline: Term, legal: Term, project: Project
) -> Iterator[SubperiodFinding]:
    for subperiod in subperiods.filter_by(
        lambda subperiod: subperiod.id in baseline and legal[subperiod.id] > baseline[subperiod.id]
    ):
        problem = f"is above SMG_b, {baseline[subperiod.id]:g}. The law cannot remove more than there is. Correct one."
        yield SubperiodFinding(
            subperiod.id, project.document.build_finding(["baseline", "legal_methane_t_per_t"], problem)
        )


def _calculate_cap(subperiods: CharcoalSubperiods, estimate: Term) -> common_terms.ProratedTerm:
    capped_at_estimate = subperiods.filter_by(
        lambda subperiod: subperiod.settings.cap == "estimate" and not subperiod.is_idle
    )
    limit = subperiods.build_term(
        lambda subperiod: subperiod.make_constant_term("limit_tco2e", versions.ANNUAL_LIMIT_TCO2E)
    )
    days = common_terms.build_period_days_term(subperiods)
    whole_days = subperiods.build_term(
        lambda subperiod: subperiod.make_term(
            "whole_days", subperiod.calendar.count_days_in_full_year(subperiod.year), "constant", "The calendar"
        )
    )
    inputs = {"limit_tco2e": limit, "period_days": days, "whole_days": whole_days}
    (cap,) = evaluate_equation(capped_at_estimate.ids, "ams_iii_k/cap_at_estimate", estimate_tco2e=estimate, **inputs)
    cap = cap.with_fallback(
        evaluate_equation(
            [subperiod.id for subperiod in subperiods if subperiod.id not in cap], "ams_iii_k/cap_at_limit", **inputs
        )[0]
    )
    step_outputs: StepOutputs = (
        *(limit, days, whole_days, cap),
        *subperiods.filter_by(lambda subperiod: days[subperiod.id] < whole_days[subperiod.id]).cite_interpretation(
            "cap_prorated"
        ),
        *capped_at_estimate.cite_interpretation("cap_estimate"),
        *(
            subperiod.report_missing_parameter(
                f"years.{subperiod.year}.estimate_tco2e", ', which cap = "estimate" needs'
            )
            for subperiod in capped_at_estimate
            if subperiod.id not in estimate
        ),
    )
    return common_terms.ProratedTerm(cap, step_outputs)


def _resolve_fuel_factors(subperiods: CharcoalSubperiods, records: pl.DataFrame) -> tuple[pl.DataFrame, StepOutputs]:
    """Return the factors of each fuel that a subperiod burnt."""
    kinds = records.with_columns(by_volume=pl.col("unit").is_in(["l", "m3"]))
    first_records = kinds.sort("fuel", "by_volume", descending=[False, True], maintain_order=True).unique(
        ["part", "fuel"], keep="first", maintain_order=True
    )
    rows = []
    step_outputs: list[StepOutput] = []
    for subperiod, fuel_records in subperiods.group_rows(first_records):
        configured = {normalize_category("fuel", name): fuel for name, fuel in subperiod.settings.fuels.items()}
        for first_record in fuel_records:
            name, values = first_record["fuel"], {}
            fuel = configured.get(name, FuelSettings())
            default_values = versions.DEFAULT_FUEL_FACTORS.get(name, ())
            defaults = {
                key: Constant(value, versions.FUEL_SOURCE)
                for key, value in zip(FUEL_KEYS[1:], default_values, strict=False)
            }
            required_keys = ["carbon_fraction"] if fuel.carbon_fraction else list(FUEL_KEYS[1:3])
            if first_record["by_volume"]:
                required_keys.append("density_kg_per_l")
            for key in required_keys:
                scoped = f"fuels.{name}.{key}"
                if getattr(fuel, key) or key in defaults:
                    term = subperiod.make_configured_term(scoped, getattr(fuel, key), scoped, defaults.get(key))
                    step_outputs.append(term)
                    values[key] = term[subperiod.id]
                else:
                    step_outputs.append(
                        subperiod.report_missing_parameter(
                            scoped, f", which {first_record['source_file']} line {first_record['source_line']} needs"
                        )
                    )
            rows.append((subperiod.id, name, *map(values.get, FUEL_KEYS)))
    schema = {"part": pl.Int32, "fuel": pl.String} | dict.fromkeys(FUEL_KEYS, pl.Float64)
    return pl.DataFrame(rows, schema, orient="row"), tuple(step_outputs)
