"""The final report of a kiln trial: its conclusion, each calculation step, and all its data."""

from collections.abc import Sequence

from kilnledger.reports import charts
from kilnledger.reports.document_model import ReportDocument
from kilnledger.reports.finding_display import build_finding_entry
from kilnledger.reports.formatting import KG_PER_T, JsonMapping, format_fixed, format_significant
from kilnledger.validation.schemas.results.study_result import Study

ANNEX_TITLES = {1: "Annex I: regression on temperature", 2: "Annex II: mass balance", 3: "Annex III: helium tracing"}
UNIT_SUFFIXES = {"kg_per_t": "kg/t", "nm3_h": "Nm³/h", "pct": "%", "c": "°C", "m3": "m³"}
UNIT_SUFFIXES |= {plain: plain for plain in ("kg", "g", "cm", "min", "ppm", "atm")}
CV_RANGE_LABELS = (
    "at most 10%",
    "above 10% and at most 20%",
    "above 20% and at most 30%",
    "above 30% and at most 40%",
    "above 40%",
)
RUN_SELECTION_LABELS = {
    "baseline": (
        "all runs count",
        "runs at or below Q3 count",
        "runs at or below Q2 count",
        "runs at or below Q1 count",
        "the factor is 0",
    ),
    "kilns": (
        "all runs count",
        "runs at or above Q1 count",
        "runs at or above Q2 count",
        "runs at or above Q3 count",
        "the highest run counts",
    ),
}


def build_study_report(study: Study, project_name: str) -> ReportDocument:
    """Build the final report of the kiln trial `study`."""
    method, factor = ANNEX_TITLES.get(study["annex"], "Kiln trial"), study["factor_t_per_t"]
    factor_name = "SMG_b, for the baseline kilns" if study["role"] == "baseline" else "SMG_p, for the project kilns"
    document = ReportDocument(
        f"Kiln trial, final report · AMS-III.K, version {study['version']}",
        study["name"],
        f"{project_name} · {method}",
        study["status"],
    )
    status = {"ok": "Valid", "review": "Needs review", "blocked": "Blocked"}[study["status"]]
    document.headline = [
        {"label": "Methane factor", "value": _format_headline_factor(study), "unit": "kg CH₄ per tonne of dry wood"},
        {"label": "Status", "value": status, "unit": ""},
    ]
    document.cover_note = f"The factor is worked out as {factor_name}."
    document.add_heading("1", "Conclusion")
    document.add_text(study.get("description"))
    if study["status"] == "blocked":
        document.add_text("The trial gives no factor until the problems below are fixed.")
    elif factor is None:
        document.add_text(
            "The line below is read at each batch's own temperature, "
            "and weighted by the batch's dry mass (version 05, paragraph 12(a))."
        )
    else:
        document.add_text(
            f"The trial gives {format_significant(factor)} tonnes of methane per tonne of dry raw material, "
            f"as {factor_name}."
        )
    if study["findings"]:
        document.add_findings(map(build_finding_entry, study["findings"]))
    if study["readings"]:
        document.add_text("Where the annex is misprinted or says nothing, these interpretations were applied.")
        document.add_bullet_list(study["readings"].values())
    document.add_heading("2", "Calculation")
    if "fit" in study:
        _add_regression_section(document, study)
    elif "families" in study:
        _add_run_sections(document, study)
        _add_statistics_section(document, study)
    else:
        document.add_note("Nothing could be calculated.")
    _add_raw_data_section(document, study)
    document.signatories = ["Trial conducted by", "Checked by"]
    return document


def _add_study_table(
    document: ReportDocument, caption: str, rows: Sequence[JsonMapping], columns: dict[str, str]
) -> None:
    """Add a table of `columns` of `rows`, converting factors from t/t to kg/t."""

    def format_cell(key: str, value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, int | float) and key.endswith("_t_per_t"):
            return format_significant(value * KG_PER_T, 5)
        if value is None or isinstance(value, int | float):
            return format_significant(value, 5)
        return str(value)

    document.add_table(
        caption, list(columns.values()), [[format_cell(key, row[key]) for key in columns] for row in rows]
    )


def _add_regression_section(document: ReportDocument, study: Study) -> None:
    fit = study["fit"]
    document.add_heading("2.1", "Laboratory runs")
    document.add_text(
        "A least-squares line relates methane to charcoaling temperature (step 5): CH₄ = A × temperature − B."
    )
    document.add_definition_list(
        [
            ("Slope, A", f"{format_significant(fit['slope_kg_per_t_c'])} kg/t per °C"),
            ("Intercept, −B", f"{format_significant(fit['intercept_kg_per_t'])} kg/t"),
            ("R²", format_significant(fit["r_squared"], 5)),
            ("p-value of the slope", f"{fit['p_value']:.3g}"),
            (
                "Standard deviation",
                f"{format_significant(fit['residual_sd_kg_per_t'], 5)} kg/t about the line, from {fit['runs']} runs",
            ),
            (
                "Range",
                f"{fit['lowest_c']:g} to {fit['highest_c']:g} °C; "
                f"yields of {fit['lowest_yield_pct']:g} to {fit['highest_yield_pct']:g}%",
            ),
        ]
    )
    document.add_chart(
        charts.render_regression_chart(study), "The fitted line, with the 95% confidence band of its mean."
    )
    if "field_kilns" in study:
        document.add_heading("2.2", "Field kilns")
        columns = {
            "kiln": "*Kiln",
            "points": ">Points",
            "temperature_c": ">Mean, °C",
            "temperature_sd_c": ">SD, °C",
            "yield_pct": ">Yield, %",
        }
        columns |= {"temperature_in_range": "Temperature in range", "yield_in_range": "Yield in range"}
        _add_study_table(
            document,
            "The line is valid if each kiln has five points or more, and lies in the laboratory's ranges",
            study["field_kilns"],
            columns,
        )
    if study["factor_t_per_t"] is not None:
        fit_expression = (
            f"{format_significant(fit['slope_kg_per_t_c'])} × {format_significant(study['field_mean_c'])} + "
            f"({format_significant(fit['intercept_kg_per_t'])})"
        )
        deviation_text = ""
        if study["field_sd_c"] is not None:
            deviation_text = f", with a standard deviation of {format_significant(study['field_sd_c'], 4)} °C"
        document.add_text(
            f"The kilns' means average {format_significant(study['field_mean_c'])} °C{deviation_text}. "
            f"There the line gives {fit_expression} = {format_significant(study['factor_t_per_t'] * KG_PER_T)} kg/t."
        )


def _add_run_sections(document: ReportDocument, study: Study) -> None:
    document.add_heading("2.1", "Dry wood")
    document.add_text("Dry wood = wood loaded / (1 + W), with moisture W on a dry basis (Annex II, section 3.3).")
    diameter_columns = {
        "run": "*Run",
        "from_cm": ">From, cm",
        "below_cm": ">Below, cm",
        "logs": ">Logs",
        "share": ">Share",
        "disks": ">Disks",
        "moisture_ratio": ">W",
    }
    _add_study_table(
        document,
        "W of a stack is the mean W of each diameter class, weighted by its share of the logs",
        study["diameter_classes"],
        diameter_columns,
    )
    document.add_heading("2.2", "Methane of each run")
    run_columns = {"run": "*Run", "family": "Family", "dry_wood_kg": ">Dry wood, kg"}
    if study["annex"] == 3:
        document.add_bullet_list(
            [
                "Flue gas flow = helium flow × purity / (helium fraction − 5 ppm).",
                "Methane flow = flue gas flow × methane fraction × 16.043 / 22.413, integrated by trapezoids.",
                f"Factor = methane / dry wood × {study['leak_factor']:.2f}, the allowance of this version for leaks.",
            ]
        )
        helium_columns = {
            "samples": ">Analyses",
            "analysed_min": ">Minutes",
            "lowest_helium_ppm": ">Least He, ppm",
            "methane_kg": ">CH₄, kg",
            "factor_t_per_t": ">kg/t",
        }
        _add_study_table(document, "Sections 7.3, 7.4 and 8", study["runs"], run_columns | helium_columns)
        return
    document.add_bullet_list(
        [
            "Density of each gas sample = Σ molar mass × mole fraction / 22.4. "
            "Its mass = 273 / (T + 273) × pressure × volume × density.",
            "K = condensate / gas, summed over the run. P(CH₄) and P(N₂) are the means of the samples' mass fractions.",
            "As printed: gas = (wood − charcoal − (nitrogen in wood + nitrogen in charcoal) / 0.769) / (K + 1 + "
            "P(N₂) / 0.769).",
            "Closed: gas = (wood − charcoal − brands − (nitrogen in wood − nitrogen in charcoal) / 0.769) / (K + 1 − "
            "P(N₂) / 0.769).",
            "Factor = P(CH₄) × gas / dry wood.",
        ]
    )
    ratio_columns = {
        "samples": ">Samples",
        "condensate_ratio": ">K",
        "ch4_fraction": ">P(CH₄)",
        "n2_fraction": ">P(N₂)",
    }
    _add_study_table(document, "Sections 4.2 and 4.3", study["runs"], run_columns | ratio_columns)
    balance_columns = {
        "printed_gas_kg": ">Gas as printed, kg",
        "printed_t_per_t": ">Factor, kg/t",
        "closed_gas_kg": ">Gas closed, kg",
        "closed_t_per_t": ">Factor, kg/t",
    }
    _add_study_table(
        document, "Section 5, in both forms of the balance", study["runs"], {"run": "*Run"} | balance_columns
    )
    printed, closed = (
        format_significant(factor * KG_PER_T, 5) for factor in (study["printed_t_per_t"], study["closed_t_per_t"])
    )
    document.add_text(
        f"The trial would give {printed} kg/t as printed, and {closed} kg/t with the balance closed. "
        f"It chooses the {study['balance']} balance."
    )


def _add_statistics_section(document: ReportDocument, study: Study) -> None:
    document.add_heading("2.3", "Statistical treatment")
    document.add_chart(charts.render_quartile_chart(study), "Each family's runs against its quartiles.")
    columns = {
        "family": "*Family",
        "mean_t_per_t": ">Mean",
        "sd_t_per_t": ">SD",
        "q1_t_per_t": ">Q1",
        "q2_t_per_t": ">Q2",
        "q3_t_per_t": ">Q3",
    }
    _add_study_table(
        document,
        "Annex II, section 6. Factors in kg/t",
        study["families"],
        columns | {"factor_t_per_t": ">Factor", "production_t": ">Production, t"},
    )
    document.add_bullet_list(
        f"{family['family']}: case {family['case_no']}. "
        f"The coefficient of variation is {format_fixed(family['cv_pct'])}%, "
        f"{CV_RANGE_LABELS[family['case_no'] - 1]}, so {RUN_SELECTION_LABELS[study['role']][family['case_no'] - 1]} "
        f"({len(family['counted_runs'])} of {family['runs']})."
        for family in study["families"]
    )
    document.add_text("The trial's factor is the mean of the families' factors, weighted by their yearly production.")


def _format_column_label(column: str) -> str:
    """Format a column name for display: `ch4_kg_per_t` becomes "CH₄, kg/t"."""
    suffix = next((suffix for suffix in UNIT_SUFFIXES if column.endswith(f"_{suffix}")), None)
    name = column.removesuffix(f"_{suffix}").replace("_", " ").capitalize()
    if not suffix:
        return name
    if len(name) <= 3 and suffix == "pct":
        name = name.upper().translate(str.maketrans("24", "₂₄"))
    return f"{name}, {UNIT_SUFFIXES[suffix]}".replace("Ch4", "CH₄")


def _format_headline_factor(study: Study) -> str:
    if study["status"] == "blocked":
        return "–"
    if study["factor_t_per_t"] is None:
        return "by batch"
    return format_fixed(study["factor_t_per_t"] * KG_PER_T, 4)


def _format_data_cell(value: str | float | None) -> str:
    if isinstance(value, str):
        return value
    return format_significant(value, 9)


def _add_raw_data_section(document: ReportDocument, study: Study) -> None:
    document.add_heading("3", "Data")
    files = [
        (file["file"], format_fixed(file["rows_accepted"], 0), file["sha256"][:16]) for file in study.get("files", ())
    ]
    document.add_table("Files", ["*File", ">Rows", "SHA-256"], files)
    for name, rows in study.get("data", {}).items():
        keys = [key for key in rows[0] if not key.startswith("source_") and any(row[key] is not None for row in rows)]
        labels = []
        for key in keys:
            if isinstance(rows[0][key], float):
                labels.append(f">{_format_column_label(key)}")
            else:
                labels.append(_format_column_label(key))
        cells = [[str(row["source_line"]), *(_format_data_cell(row[key]) for key in keys)] for row in rows]
        document.add_table(name.capitalize(), ["Line", *labels], cells)
    samples = study.get("gas_samples")
    if samples:
        columns = {
            "source_line": "Line",
            "run": "Run",
            "density_kg_nm3": ">Density, kg/Nm³",
            "gas_kg": ">Gas, kg",
            "ch4_fraction": ">P(CH₄)",
            "n2_fraction": ">P(N₂)",
        }
        _add_study_table(
            document,
            "Each interval's gas, as calculated",
            sorted(samples, key=lambda sample: sample["source_line"]),
            columns,
        )
