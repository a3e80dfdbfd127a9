"""Ex ante estimates: [plan] becomes one row of each dataset, and passes through the monitored year's equations."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.ams_iii_k import CharcoalPlan
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, Project
from kilnledger.pipelines.emissions.ams_iii_k import (
    methane_factors,
    parameters,
    production,
    project_emissions,
    versions,
)
from kilnledger.pipelines.emissions.ams_iii_k.flare import flare_devices
from kilnledger.pipelines.emissions.ams_iii_k.kiln_studies import StudyEvaluator
from kilnledger.pipelines.emissions.ams_iii_k.versions import CharcoalSubperiod, CharcoalSubperiods, get_version
from kilnledger.pipelines.emissions.calibration import Tables
from kilnledger.pipelines.emissions.step_outputs import Constant, StepOutputs, SubperiodFinding, Term
from kilnledger.pipelines.ingest.columns.vocabulary import normalize_category
from kilnledger.validation.schemas.dataset_spec import create_empty_frame
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS

REQUIRED_PLAN_KEYS = {
    "raw_material": ("raw_material_dry_t",),
    "trucks": (
        "moisture_dry_basis_pct",
        "charcoal_t",
        "raw_material_load_t",
        "raw_material_km",
        "charcoal_load_t",
        "charcoal_km",
    ),
    "electricity": ("electricity_mwh",),
    "fuel": ("fuel_t",),
}


_EX_ANTE_SETTINGS = {"raw_material_basis": "charged", "cap": "limit", "idle": None}


def estimate_ex_ante(all_subperiods: CharcoalSubperiods, project: Project, files: Sequence[InputFile]) -> StepOutputs:
    """Run the equations on the quantities in [plan]."""
    missing_key_findings = [finding for subperiod in all_subperiods for finding in _report_missing_plan_keys(subperiod)]
    studies = StudyEvaluator(files)
    complete = all_subperiods.exclude_blocked(missing_key_findings)
    ex_ante_members = (
        dataclasses.replace(subperiod, settings=subperiod.settings.model_copy(update=_EX_ANTE_SETTINGS))
        for subperiod in complete
    )
    subperiods = dataclasses.replace(complete, members=tuple(ex_ante_members))
    tables = _plan_to_tables(subperiods)
    configured = parameters.resolve_parameters(subperiods, tables, project, studies)
    captured = [
        flare_devices.resolve_capture_efficiency(subperiod, _list_device_kinds(subperiod)) for subperiod in subperiods
    ]
    kiln = subperiods.build_term(
        lambda subperiod: _estimate_kiln_factor(subperiods.filter_by(lambda other: other is subperiod), studies)
    )
    prerequisite_outputs = (
        *missing_key_findings,
        *configured.step_outputs,
        *(step_output for _, step_outputs in captured for step_output in step_outputs),
        kiln,
        *studies.collect_step_outputs(subperiods),
    )
    unblocked = subperiods.exclude_blocked(prerequisite_outputs)
    mass = production.calculate_raw_material_mass(
        unblocked, tables["raw_material"], tables["moisture"], parameters.Stocks(Term(), Term(), ()), configured
    )
    transport = production.calculate_transport_emissions(
        unblocked, tables["trucks"], tables["charcoal"], mass, configured
    )
    power = production.calculate_energy_emissions(unblocked, tables["electricity"], tables["fuel"], configured)
    on_fraction = unblocked.make_configured_term(
        "on_fraction",
        lambda settings: (settings.plan or CharcoalPlan()).flare_on_fraction,
        "plan.flare_on_fraction",
        Constant(1, "Gas is used for energy"),
    )
    efficiency = unblocked.filter_by(lambda subperiod: not get_version(subperiod).meters_methane).build_term(
        lambda subperiod: subperiod.make_constant_term(
            "flare_efficiency",
            min(
                (versions.DESTRUCTION_EFFICIENCY[str(kind)] for kind in _list_device_kinds(subperiod)),
                key=lambda efficiency: efficiency.value,
            ),
        )
    )
    plant = project_emissions.PlantTerms(
        configured, mass, transport, power, kiln, Term.from_terms(term for term, _ in captured)
    )
    total = project_emissions.calculate_emission_totals(
        unblocked,
        plant,
        project_emissions.GasDestruction(pl.DataFrame(), Term(), Term(), Term(), on_fraction, efficiency, ()),
        is_ex_ante=True,
    )
    over_limit_findings = (
        subperiod.make_finding(
            "review",
            "plan_over_limit",
            f"The plan would pass the 60 kt limit by {total.excess[subperiod.id]:,.0f} tCO2e, which earn nothing.",
        )
        for subperiod in unblocked
        if total.excess.get_value(subperiod.id)
    )
    return (
        *prerequisite_outputs,
        *mass.step_outputs,
        *transport.step_outputs,
        *power.step_outputs,
        on_fraction,
        efficiency,
        *total.step_outputs,
        *over_limit_findings,
    )


def _list_device_kinds(subperiod: CharcoalSubperiod) -> list[str | None]:
    flares = flare_devices.list_declared_flares(subperiod.settings, subperiod.date_range) or [""]
    return [
        flare_devices.get_device_kind(flare_devices.resolve_device_settings(subperiod.settings, flare))
        for flare in flares
    ]


def _report_missing_plan_keys(subperiod: CharcoalSubperiod) -> Iterator[SubperiodFinding]:
    settings, plan = subperiod.settings, subperiod.settings.plan or CharcoalPlan()
    required_keys: list[str] = []
    for dataset, keys in REQUIRED_PLAN_KEYS.items():
        if dataset not in settings.not_used:
            required_keys += keys
    if flare_devices.requires_flare_log(settings, subperiod.date_range):
        required_keys.append("flare_on_fraction")
    missing = [f"plan.{key}" for key in required_keys if not getattr(plan, key)]
    if missing:
        yield subperiod.report_missing_parameter(", ".join(missing), " (quantities are for a whole year)", missing)
    if None in _list_device_kinds(subperiod):
        yield subperiod.report_missing_parameter("gas.flare")


def _estimate_kiln_factor(single_subperiod: CharcoalSubperiods, studies: StudyEvaluator) -> Term:
    """Return the highest factor that is known ex ante, or else the default."""
    (subperiod,) = single_subperiod
    kilns, known_factors = subperiod.settings.kilns, []
    if kilns.methane_t_per_t or not get_version(subperiod).meters_methane:
        factors = methane_factors.resolve_kiln_factors(single_subperiod, studies)
        known_factors = [
            value
            for value in (factors.uniform.get_value(subperiod.id), *factors.designs["kiln_t_per_t"])
            if value is not None
        ]
    if known_factors:
        return subperiod.make_term(
            "kiln_t_per_t", max(known_factors), "stated", "project.toml, [kilns]: the highest factor"
        )
    return subperiod.make_configured_term("kiln_t_per_t", None, "kilns.methane_t_per_t", versions.EX_ANTE_KILN_FACTOR)


def _plan_to_tables(subperiods: CharcoalSubperiods) -> Tables:
    rows: dict[str, list[dict[str, Any]]] = {
        name: [] for name in ("raw_material", "moisture", "charcoal", "trucks", "electricity", "fuel")
    }
    for subperiod in subperiods:
        plan = subperiod.settings.plan or CharcoalPlan()
        share = subperiod.date_range.day_count / subperiod.calendar.count_days_in_full_year(subperiod.year)
        planned = {key: number.value for key, number in plan if number and key != "fuel_t"}
        moisture = planned.get("moisture_dry_basis_pct", 0.0)
        cargoes = ["raw_material", "charcoal"]
        if "trucks" in subperiod.settings.not_used:
            cargoes = []
        subperiod_rows: dict[str, list[dict[str, Any]]] = {
            "raw_material": [{"wet_mass_t": planned["raw_material_dry_t"] * (1 + moisture / 100) * share}],
            "moisture": [{"moisture_dry_basis_pct": moisture}],
            "charcoal": [{"mass_t": planned.get("charcoal_t", 0.0) * share}],
            "trucks": [
                {"cargo": cargo, "load_t": planned[f"{cargo}_load_t"], "distance_km": planned[f"{cargo}_km"]}
                for cargo in cargoes
            ],
            "electricity": [
                {"consumed_kwh": planned[key] * 1000 * share} for key in planned.keys() & {"electricity_mwh"}
            ],
            "fuel": [
                {"fuel": normalize_category("fuel", fuel), "quantity": mass_t.value * share, "unit": "t"}
                for fuel, mass_t in plan.fuel_t.items()
            ],
        }
        for name, planned_rows in subperiod_rows.items():
            rows[name] += [
                row | {"date": subperiod.date_range.start, "source_file": PROJECT_FILE_NAME, "source_line": 1}
                for row in planned_rows
            ]
    tables = {
        name: subperiods.assign_rows(pl.DataFrame(dataset_rows, create_empty_frame(EXPORT_DATASETS[name]).schema))
        for name, dataset_rows in rows.items()
    }
    return tables | {"electricity": tables["electricity"].with_columns(form=pl.lit("day"))}
