"""The issuance section: the quantity issued, the debt deducted, and the plant's other issuances."""

from collections.abc import Sequence

from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.formatting import JsonMapping, format_date, format_fixed
from kilnledger.validation.schemas.results.issuance_rows import CumulativeIssuance, IssuanceSummary, IssuedTotals

NO_REASON_TEXT = "None was given"


def add_issuance_section(document: ReportDocument, report: JsonMapping) -> None:
    """Add the claim and the cumulative totals to `document`, if `report` has them."""
    issuance = report.get("issuance")
    if issuance:
        document.add_heading("", "Issuance")
        document.add_definition_list(
            [
                ("Revision", f"{issuance['revision']}, of {format_date(issuance['issued_on'])}"),
                ("Claimed by", issuance["by"] or "No name was given"),
                ("Reason", issuance["reason"] or NO_REASON_TEXT),
                ("Registry's decision", _describe_registry_decision(report["state"]["registry_quantity"])),
            ]
        )
        _add_quantity_table(document, issuance, report["issued"])
        _add_debt_table(document, issuance, report["issued"])
        if not issuance["earlier"]:
            document.add_note("The ledger's entry records no other issuance of this plant.")
    elif report.get("cumulative"):
        document.add_heading("", "Earlier issuances")
    if report.get("cumulative"):
        _add_cumulative_table(document, report["cumulative"])


def _describe_registry_decision(registry_quantity: int | None) -> str:
    if registry_quantity is None:
        return "None was recorded when this report was written"
    return f"{format_fixed(registry_quantity, 0)} credits issued"


def _add_quantity_table(document: ReportDocument, issuance: IssuanceSummary, issued: IssuedTotals) -> None:
    columns = {"credits": ">Credits"}
    if "withheld" in issued:
        columns["withheld"] = ">Refused by the registry"
    columns |= {"debt_deducted": ">Debt deducted", "quantity": ">Claimed"}
    levies = {"adaptation_share": ">Share of proceeds"}
    if issued["mitigation_share"]:
        levies["mitigation_share"] = ">Cancelled for mitigation"
    # Earlier releases stored levies as fractions of a credit.
    decimals = 0 if isinstance(issued["net"], int) else 2

    def format_amount_cells(amounts: JsonMapping) -> list[str]:
        integer_cells = (format_fixed(amounts.get(name, 0), 0) for name in columns)
        return [*integer_cells, *(format_fixed(amounts[name], decimals) for name in levies)]

    rows = [
        [f"{subperiod['first_day']} to {subperiod['last_day']}", *format_amount_cells(subperiod)]
        for subperiod in issuance["parts"]
    ]
    has_total_row = len(rows) > 1
    if has_total_row:
        rows.append(["Sum", *format_amount_cells(issued)])
    document.add_table(
        f"The levies are on the quantity claimed, and leave {format_fixed(issued['net'], decimals)}",
        ["*Days", *columns.values(), *levies.values()],
        rows,
        has_total_row=has_total_row,
    )


def _add_debt_table(document: ReportDocument, issuance: IssuanceSummary, issued: IssuedTotals) -> None:
    if not issuance["debts"]:
        return
    rows = [
        (
            f"{debt['first_day']} to {debt['last_day']}",
            debt["digest"][:16],
            *(format_fixed(value, 0) for value in (debt["credits"], debt["supported"], owed)),
        )
        for debt, owed in zip(issuance["debts"], issued["debts"], strict=True)
    ]
    document.add_table(
        "Issuances that counted more than the files supported on the day of this one",
        ["*Days", "Pack's digest", ">Counted", ">Supported", ">Debt"],
        rows,
    )
    terms = [issued["credits"], *filter(None, [issued.get("withheld")]), issued["debt_deducted"]]
    document.add_text(
        f"The debt was {issued['debt']:,}, and other issuances had paid {issuance['debt_paid_before']:,}, so "
        f"{issued['debt_owed']:,} was owed. Claimed: {' − '.join(f'{term:,}' for term in terms)} = "
        f"{issued['quantity']:,}. Still owed afterwards: {issued['debt_left']:,}."
    )


def _add_cumulative_table(document: ReportDocument, issuances: Sequence[CumulativeIssuance]) -> None:
    rows = [
        (
            f"{issuance['first_day']} to {issuance['last_day']}",
            issuance["issued_on"],
            str(issuance["revision"] or "Recorded"),
            format_fixed(issuance.get("registry_quantity", issuance["quantity"]), 0),
            format_fixed(issuance["total_quantity"], 0),
            format_fixed(issuance["total_estimate_tco2e"], 0),
            format_fixed(issuance["of_estimate_pct"], 1),
        )
        for issuance in issuances
    ]
    section = document.select_section("Issuances", len(rows))
    section.add_table(
        "What a registry issued or else what was claimed, against the ex ante estimate. A dash means no estimate",
        ["*Days", "Date", ">Revision", ">Quantity", ">Total", ">Estimated total", ">% of it"],
        rows,
    )
    digests = [(row[0], other["digest"]) for row, other in zip(rows, issuances, strict=True) if other["digest"]]
    section.add_table("The evidence packs of the other issuances", ["Days", "*SHA-256"], digests)
