"""Section F: QA/QC checks, materiality and sampling uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass

from kilnledger.reports import derivation
from kilnledger.reports.document_model import MAX_INLINE_ROWS, ReportDocument, TableCell
from kilnledger.reports.formatting import format_fixed, format_significant
from kilnledger.reports.monitoring import instruments_section, subperiod_grouping
from kilnledger.validation.metric_model import CheckOutcome
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.report_input import Materiality, Report, SensitivityEffect, Uncertainty

_COMPARISON_LABELS = {"above_estimate": "Emission reductions against the ex ante estimate"}
_MASS_BALANCE_LABELS = {
    "raw_material_loads_differ": "Truck loads against weighed raw material",
    "charcoal_loads_differ": "Truck loads against weighed charcoal",
    "yield_implausible": "Charcoal over dry raw material",
    "methane_implausible": "Metered methane against Q × SMG × capture",
    "moisture_imprecise": "Precision of mean moisture",
    "flare_gaps": "Time in data gaps",
}
_CROSS_CHECK_LABELS = {"AMS-III.K": _MASS_BALANCE_LABELS | _COMPARISON_LABELS}
"""Checks that a verifier looks for first. They are listed even if they could not be evaluated."""
_CHECK_COLUMNS = ["*Check", ">Value", "Limit"]


@dataclass(frozen=True)
class _CheckRow:
    check: CheckOutcome
    subperiod_numbers: str
    values: list[float]

    def format_cells(self) -> tuple[str, str, str]:
        """Return the label, value range and limits of this row."""
        low, high = format_significant(self.check["min"], 4), format_significant(self.check["max"], 4)
        limits = f"{low} to {high}"
        if self.check["min"] is None:
            limits = f"at most {high}"
        elif self.check["max"] is None:
            limits = f"at least {low}"
        extremes = dict.fromkeys(format_significant(value, 4) for value in (min(self.values), max(self.values)))
        label = self.check["label"].replace("CO2", "CO₂")
        return subperiod_grouping.append_subperiod_label(label, self.subperiod_numbers), " to ".join(extremes), limits


def collect_check_outcomes(report: Report) -> list[tuple[CheckOutcome, str]]:
    """Return each distinct check outcome with the numbers of the subperiods that have it."""
    return subperiod_grouping.group_by_subperiod(report, lambda subperiod: subperiod.get("checks", ()))


def list_passed_flags(report: Report) -> list[bool]:
    """Return whether each distinct check passed, the expectations of custom suites included."""
    custom_outcomes = subperiod_grouping.collect_distinct_items(
        report, lambda subperiod: subperiod["details"].get("own_suites", ())
    )
    flags = [check["passed"] for check, _ in collect_check_outcomes(report)]
    return flags + [outcome["passed"] for outcome in custom_outcomes]


def add_assurance_section(document: ReportDocument, report: Report) -> None:
    """Add section F to `document`."""
    document.add_heading("F", "QA/QC checks, materiality and uncertainty")
    document.add_heading("F.1", "Checks")
    _add_check_tables(document, report)
    _add_custom_suite_table(document, report)
    materiality = report.get("materiality")
    if materiality:
        document.add_heading("F.2", "Materiality")
        _add_materiality_table(document, report, materiality)
        document.add_heading("F.3", "Uncertainty from sampling")
        _add_uncertainty_table(document, report["uncertainty"])


def _add_check_tables(document: ReportDocument, report: Report) -> None:
    outcomes = collect_check_outcomes(report)
    if not outcomes:
        document.add_note("The stored record keeps no list of the checks that were made.")
        return
    cross_checks = _CROSS_CHECK_LABELS.get(report["methodology"] or "", _COMPARISON_LABELS)
    priority_rows: list[tuple[TableCell, ...]] = []
    other_rows, zero_value_labels = [], []
    for row in sorted(_group_check_rows(outcomes), key=lambda row: row.check["passed"]):
        if not row.check["passed"]:
            priority_rows.append((*row.format_cells(), {"text": "Failed", "tone": "review"}))
        elif row.check["code"] in cross_checks:
            priority_rows.append((*row.format_cells(), "Passed"))
        elif {*row.values, row.check["max"]} == {0}:
            zero_value_labels.append(row.format_cells()[0])
        else:
            other_rows.append(row.format_cells())
    codes = {check["code"] for check, _ in outcomes}
    priority_rows += [(label, "–", "–", "Not made") for code, label in cross_checks.items() if code not in codes]
    caption = "The cross-checks, and every check that failed. A check is not made if there is nothing to compare"
    document.add_table(caption, [*_CHECK_COLUMNS, "Result"], priority_rows)
    section = document.select_section("Other checks", len(other_rows) + len(zero_value_labels))
    section.add_table("The other checks, which all passed", _CHECK_COLUMNS, other_rows)
    if zero_value_labels:
        section.add_note(
            f"These checks passed too, each with a value of 0 against a limit of 0: {'; '.join(zero_value_labels)}."
        )


def _group_check_rows(outcomes: list[tuple[CheckOutcome, str]]) -> list[_CheckRow]:
    """Merge the passed outcomes of one check, such as one per flare, into one row. Each failure keeps its own row."""
    rows: dict[object, _CheckRow] = {}
    for index, (check, subperiod_numbers) in enumerate(outcomes):
        key = (check["code"], subperiod_numbers) if check["passed"] else index
        rows.setdefault(key, _CheckRow(check, subperiod_numbers, [])).values.append(check["value"])
    return list(rows.values())


def _add_custom_suite_table(document: ReportDocument, report: Report) -> None:
    def iter_outcome_rows(subperiod: PublicResult) -> Iterator[tuple[TableCell, ...]]:
        for outcome in subperiod["details"].get("own_suites", ()):
            result: TableCell = "Passed" if outcome["passed"] else {"text": "Failed", "tone": "review"}
            yield (
                outcome["file"],
                outcome["description"] or outcome["expectation"],
                outcome.get("observed") or "–",
                result,
            )

    caption = "The expectations of custom suites. The command verify does not run them again"
    subperiod_grouping.add_grouped_table(
        document,
        caption,
        ["Suite", "*Expectation", "Observed", "Result"],
        subperiod_grouping.group_by_subperiod(report, iter_outcome_rows),
    )


def _add_materiality_table(document: ReportDocument, report: Report, materiality: Materiality) -> None:
    rows = [_format_effect_row(report, effect) for effect in materiality["effects"]]
    material_count = sum(bool(effect["is_material"]) for effect in materiality["effects"])
    verb = "passes"
    if material_count > 1:
        verb = "pass"
    document.add_text(
        "Each parameter and instrument was moved on its own, in the direction that lowers the reductions. It was moved "
        "by its stated accuracy, or by 1% if none is stated. "
        f"The materiality threshold of a small-scale project is {materiality['threshold_pct']}% of "
        f"the reductions, here {format_fixed(materiality['threshold_tco2e'])} tCO₂e. "
        f"{material_count or 'None'} of them {verb} it. This changes no credit."
    )
    columns = ["*Parameter or instrument", "Moved by", ">tCO₂e", ">% of ER"]
    inline_row_count = len(rows)
    if len(rows) > MAX_INLINE_ROWS:
        inline_row_count = max(material_count, 8)
    annex_rows = rows[inline_row_count:]
    if annex_rows:
        annex = document.add_annex("Smaller effects", f"Smaller effects ({len(annex_rows)})")
        annex.add_table("Largest first", columns, annex_rows)
    document.add_table("Largest first", columns, rows[:inline_row_count])


def _format_effect_row(report: Report, effect: SensitivityEffect) -> tuple[TableCell, ...]:
    if effect["kind"] == "parameter":
        name = derivation.collect_figures(report)[effect["name"]]["label"]
    else:
        name = instruments_section.format_instrument_label(effect["name"], effect["instrument_id"])
    share: TableCell = format_fixed(effect["moved_pct"])
    if effect["is_material"]:
        share = {"text": f"{share} material", "tone": "review"}
    origin = "assumed"
    if effect["is_stated"]:
        origin = "stated"
    return name, f"{format_significant(effect['accuracy_pct'])}%, {origin}", format_fixed(effect["moved_tco2e"]), share


def _add_uncertainty_table(document: ReportDocument, interval: Uncertainty | None) -> None:
    if not interval:
        document.add_note("No sampled quantity has a spread from which an interval could be calculated.")
        return
    document.add_text(
        f"At {interval['confidence_pct']}% confidence, sampling puts the reductions between "
        f"{format_fixed(interval['lower_tco2e'])} and {format_fixed(interval['upper_tco2e'])} tCO₂e. "
        f"{interval['method']} The interval covers only the sources below, and changes no credit."
    )
    rows = [
        (source["name"], format_fixed(source["margin_tco2e"]), format_fixed(source["margin_pct"]))
        for source in interval["sources"]
    ]
    rows.append(("Together", format_fixed(interval["margin_tco2e"]), format_fixed(interval["margin_pct"])))
    document.add_table(
        "Half the width of the interval", ["*Source of error", ">± tCO₂e", ">% of ER"], rows, has_total_row=True
    )
