"""The derivation subtree of a kiln trial, from its factor to each run and its source lines."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kilnledger.reports.formatting import JsonMapping, format_line_ranges, format_significant
from kilnledger.reports.study_report import ANNEX_TITLES, RUN_SELECTION_LABELS
from kilnledger.validation.schemas.results.source_files import group_line_ranges
from kilnledger.validation.schemas.results.study_result import KilnFamily, Study, TableRow


@dataclass(frozen=True)
class DerivationNode:
    """A node of a derivation tree: a heading, detail lines and child nodes."""

    heading: str
    details: Sequence[str] = ()
    children: Sequence[DerivationNode] = ()


def build_trial_node(study: Study) -> DerivationNode:
    """Build the derivation subtree of the factor of `study`."""
    heading = f"trial {study['name']}  [{ANNEX_TITLES[study['annex']]}]"
    if study["annex"] == 1:
        return _build_regression_node(heading, study)
    families = study["families"]
    weighted_sum = " + ".join(
        f"{format_significant(f['factor_t_per_t'])} × {format_significant(f['production_t'])}" for f in families
    )
    production = " + ".join(format_significant(family["production_t"]) for family in families)
    details = ["= the families' factors, weighted by their production", f"= ({weighted_sum}) / ({production})"]
    return DerivationNode(heading, details, [_build_family_node(study, family) for family in families])


def _build_regression_node(heading: str, study: Study) -> DerivationNode:
    fit, data = study["fit"], study["data"]
    slope, intercept = format_significant(fit["slope_kg_per_t_c"]), format_significant(fit["intercept_kg_per_t"])
    runs = [
        DerivationNode(
            f"{format_significant(run['ch4_kg_per_t'])} kg/t at {format_significant(run['temperature_c'])} °C",
            _format_source_locations([run]),
        )
        for run in data["lab"]
    ]
    fit_node = DerivationNode(
        f"A = {slope} kg/t per °C, −B = {intercept} kg/t", ["= the least-squares line of these runs"], runs
    )
    if "field_kilns" not in study:
        return DerivationNode(heading, ["the line is read at each batch's own temperature"], [fit_node])
    kilns = [
        DerivationNode(
            f"kiln {kiln['kiln']} = {format_significant(kiln['temperature_c'])} °C",
            [
                "= the mean of its readings",
                *_format_source_locations(row for row in data["field"] if row["kiln"] == kiln["kiln"]),
            ],
        )
        for kiln in study["field_kilns"]
    ]
    mean = format_significant(study["field_mean_c"])
    details = ["= (A × T − B) / 1000", f"= ({slope} × {mean} + ({intercept})) / 1000"]
    return DerivationNode(
        heading, details, [fit_node, DerivationNode(f"T = {mean} °C", ["= the mean of the field kilns"], kilns)]
    )


def _build_family_node(study: Study, family: KilnFamily) -> DerivationNode:
    levels = (family["q1_t_per_t"], family["q2_t_per_t"], family["q3_t_per_t"])
    quartiles = ", ".join(f"Q{number} {format_significant(level)}" for number, level in enumerate(levels, 1))
    selection = RUN_SELECTION_LABELS[study["role"]][family["case_no"] - 1]
    details = [f"CV {format_significant(family['cv_pct'], 4)}%, so {selection} ({quartiles})"]
    if family["counted_runs"]:
        details.append("= the mean of the runs that count")
    runs = [
        _build_run_node(study, run, is_counted=run["run"] in family["counted_runs"])
        for run in study["runs"]
        if run["family"] == family["family"]
    ]
    heading = f"family {family['family']} = {format_significant(family['factor_t_per_t'])} tCH4/t"
    return DerivationNode(heading, details, runs)


def _build_run_node(study: Study, run: TableRow, *, is_counted: bool) -> DerivationNode:
    dry_wood = f"{format_significant(run['dry_wood_kg'])} kg of dry wood"
    if study["annex"] == 3:
        methane = f"{format_significant(run['methane_kg'])} kg of methane"
        formula = f"= {methane} / {dry_wood} × {format_significant(study['leak_factor'])}"
    else:
        gas = f"{format_significant(run[f'{study["balance"]}_gas_kg'])} kg of gas ({study['balance']} balance)"
        formula = f"= {format_significant(run['ch4_fraction'])} of methane × {gas} / {dry_wood}"
    rows = [row for row in itertools.chain(*study["data"].values()) if row.get("run") == run["run"]]
    heading = f"run {run['run']} = {format_significant(run['factor_t_per_t'])} tCH4/t"
    if not is_counted:
        heading += "  (left out)"
    return DerivationNode(heading, [formula, *_format_source_locations(rows)])


def _format_source_locations(rows: Iterable[JsonMapping]) -> list[str]:
    """Format the file and line ranges of `rows`, which must be sorted by file and line."""
    return [
        f"{file} {format_line_ranges(group_line_ranges(row['source_line'] for row in file_rows))}"
        for file, file_rows in itertools.groupby(rows, lambda row: row["source_file"])
    ]
