"""Resolves SMG_b and SMG_p: from project.toml, from a study, or for each weighing."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.config.models.ams_iii_k import FactorSettings
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods
from kilnledger.pipelines.emissions.figures import column_to_term
from kilnledger.pipelines.emissions.step_outputs import (
    IntermediateTable,
    StepOutput,
    StepOutputs,
    SubperiodFinding,
    Term,
)
from kilnledger.pipelines.text import format_count, normalize_name, quote_value

REGRESSION_KEYS = (
    "slope_kg_per_t_c",
    "intercept_kg_per_t",
    "lowest_c",
    "highest_c",
    "lowest_yield_pct",
    "highest_yield_pct",
)
_DESIGN_SCHEMA = {"part": pl.Int32, "design": pl.String} | dict.fromkeys(("kiln_t_per_t", *REGRESSION_KEYS), pl.Float64)


@dataclass(frozen=True)
class ResolvedFactor:
    """A methane factor, as a single value or as a regression."""

    term: Term
    regression: Mapping[str, float]
    """The fit of an Annex I study that is applied batch by batch."""
    step_outputs: StepOutputs


@dataclass(frozen=True)
class KilnFactors:
    """SMG_p of each subperiod, as a single value or by kiln design."""

    uniform: Term
    designs: pl.DataFrame
    """Has rows for the subperiods in which SMG_p varies between weighings."""
    step_outputs: StepOutputs


@dataclass(frozen=True)
class WeightedFactor:
    """The mass-weighted SMG_p of each subperiod."""

    term: Term
    step_outputs: StepOutputs


def resolve_methane_factor(
    subperiod: CharcoalSubperiod, name: str, factor: FactorSettings, key: str, studies: StudyEvaluator
) -> ResolvedFactor:
    """Return the factor configured under `key`, or the result of the study that it names."""
    if not factor.study:
        factor_key = f"{key}.methane_t_per_t"
        term = subperiod.make_configured_term(name, factor.methane_t_per_t, factor_key)
        if not factor.methane_t_per_t:
            term = Term(
                findings=(subperiod.report_missing_parameter(f"{factor_key} or {key}.study", keys=[factor_key]),)
            )
        return ResolvedFactor(term, {}, (term,))
    study = studies.evaluate_study(
        factor.study, "baseline" if key == "baseline" else "kilns", subperiod.settings.version
    )
    source = f"Study {factor.study}, Annex {'I' * (study['annex'] or 0)}"
    if study["status"] == "blocked":
        return ResolvedFactor(Term(), {}, ())
    if study["annex"] == 1 and key != "baseline":
        scope = name.rpartition(".")[0] or "designs."
        regression_terms = (
            subperiod.make_term(f"{scope}.{term}", study["fit"][term], "study", source) for term in REGRESSION_KEYS[:2]
        )
        return ResolvedFactor(Term(), study["fit"], tuple(regression_terms))
    term = subperiod.make_term(name, study["factor_t_per_t"], "study", source)
    return ResolvedFactor(term, {}, (term,))


def resolve_kiln_factors(subperiods: CharcoalSubperiods, studies: StudyEvaluator) -> KilnFactors:
    """Return SMG_p for each subperiod and kiln design."""
    uniform, designs = Term(), []
    step_outputs: list[StepOutput] = []
    for subperiod in subperiods:
        kilns = subperiod.settings.kilns
        factors: dict[str, FactorSettings] = {}
        if kilns.methane_t_per_t or kilns.study or not kilns.designs:
            factors[""] = kilns
        for design, factor in (factors | kilns.designs).items():
            name = f"designs.{design}.kiln_t_per_t" if kilns.designs else "kiln_t_per_t"
            resolved = resolve_methane_factor(
                subperiod, name, factor, f"kilns.designs.{design}" if design else "kilns", studies
            )
            step_outputs += resolved.step_outputs
            if kilns.designs or resolved.regression:
                designs.append(
                    (
                        subperiod.id,
                        design,
                        resolved.term.get_value(subperiod.id),
                        *map(resolved.regression.get, REGRESSION_KEYS),
                    )
                )
            else:
                uniform = uniform.with_fallback(Term(resolved.term.values))
    return KilnFactors(uniform, pl.DataFrame(designs, _DESIGN_SCHEMA, orient="row"), tuple(step_outputs))


def calculate_weighted_factor(
    subperiods: CharcoalSubperiods, factors: KilnFactors, weighings: pl.DataFrame, batches: pl.DataFrame
) -> WeightedFactor:
    """Return each subperiod's SMG_p, weighted by mass. Designs in `weighings` are matched to project.toml's."""
    with_varying_factor = subperiods.filter_by(lambda subperiod: subperiod.id in factors.designs["part"])
    if not with_varying_factor:
        return WeightedFactor(factors.uniform, ())
    design_by_key = {normalize_name(design): design for design in factors.designs["design"] if design}
    design_by_name = {
        name: design_by_key.get(normalize_name(name), name) for name in weighings["kiln_design"].drop_nulls().unique()
    }
    by_design = pl.col("part").is_in(
        [subperiod.id for subperiod in with_varying_factor if subperiod.settings.kilns.designs]
    )
    weighings = with_varying_factor.select_rows(weighings).with_columns(
        pl.when(by_design).then(pl.col("kiln_design").replace(design_by_name))
    )
    charges = queries.fetch_frame("ams_iii_k/charges", weighings=weighings, batches=batches, designs=factors.designs)
    term = column_to_term(
        queries.fetch_frame("ams_iii_k/kiln_factor", parts=with_varying_factor.frame, charges=charges), "kiln_t_per_t"
    )
    step_outputs: list[StepOutput] = [term, IntermediateTable("charges", charges)]
    for subperiod in with_varying_factor:
        charged = charges.filter(part=subperiod.id)
        if charged["slope_kg_per_t_c"].is_not_null().any():
            step_outputs.append(subperiod.cite_interpretation("batch_record"))
            used = batches.filter(
                pl.col("batch_id").str.to_uppercase().is_in(charged["batch_id"].str.to_uppercase().implode())
            )
            is_near_subperiod = pl.col("date").is_between(
                subperiod.date_range.start - 92 * ONE_DAY, subperiod.date_range.end + 92 * ONE_DAY
            )
            step_outputs.append(
                IntermediateTable(
                    "batch_records",
                    used.filter(is_near_subperiod).with_columns(part=pl.lit(subperiod.id, pl.Int32)),
                    "batches",
                )
            )
        invalid = charged.filter(~pl.col("is_valid"))
        if invalid.height:
            step_outputs.append(_report_unknown_factor(subperiod, invalid))
    return WeightedFactor(factors.uniform.with_fallback(term), tuple(step_outputs))


def _report_unknown_factor(subperiod: CharcoalSubperiod, invalid: pl.DataFrame) -> SubperiodFinding:
    row = invalid.row(0, named=True)
    if row["design"] is None:
        explanation = "its kiln_design is empty or not under [kilns.designs]. Declare the design, or correct the row"
    elif row["temperature_c"] is None:
        explanation = (
            f"batches has no record of its batch, {quote_value(row['batch_id'] or '')}. Send the batch's temperature "
            "and yield"
        )
    else:
        explanation = (
            f"batch {quote_value(row['batch_id'])} lies outside the laboratory's temperatures or yields, "
            "where the line is not valid. Extend the study"
        )
    file, line = row["source_file"], row["source_line"]
    message = f"{file} line {line}: SMG_p is unknown ({format_count(invalid.height, 'such weighing')}): {explanation}."
    return subperiod.make_finding("block", "kiln_factor_unknown", message, file, line)
