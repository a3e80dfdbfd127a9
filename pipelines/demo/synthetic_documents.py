"""The demo's synthetic evidence documents, its monitoring plan and its custom Great Expectations suite."""

import json
from collections.abc import Iterable
from pathlib import Path

import tomlkit
import typst

DESIGN_DOCUMENT_PATH = "evidence/design.pdf"
SURVEY_PATH_TEMPLATE = "evidence/kiln-survey-{}.txt"
CERTIFICATE_PATH_TEMPLATE = "evidence/scale-certificate-{}.txt"
DESIGN_PAGES = (
    "This plant does not exist. The document shows how a project cites its evidence.",
    "The baseline kilns release 0.0142 t of methane for each tonne of dry wood.",
    "The project's kilns release 0.009 t of methane for each tonne of dry wood.",
)
MONITORING_PROCEDURES = {
    "raw_material": ("Weighbridge, at the kiln", "Each load", "Yearly calibration; tickets reconciled monthly"),
    "moisture": ("Oven drying to constant mass", "Each batch", "Balance checked weekly with reference weights"),
    "charcoal": ("Weighbridge, at dispatch", "Each load", "Reconciled monthly with sales invoices"),
    "trucks": ("Odometer and weighbridge ticket", "Each trip", "Distances compared with the route map"),
    "electricity": ("The utility's revenue meter", "Daily", "Reconciled monthly with the bills"),
    "fuel": ("Dispenser meter and delivery notes", "Each issue", "Reconciled monthly with the tank stock"),
    "flare": ("In-line instruments and a data logger", "Continuous", "Analyser checked monthly with span gas"),
}
INSTRUMENTS = (
    ("raw_material", "wet_mass_t", "Weighbridge, 60 t", "±0.5%"),
    ("flare", "temperature_c", "Type N thermocouple", "±0.75%"),
    ("flare", "flow_nm3_h", "Thermal mass flow meter", "±1.5%"),
    ("flare", "ch4_pct", "Infrared analyser", "±2%"),
)
EXPECTATIONS = [
    {
        "type": "expect_column_values_to_not_be_null",
        "kwargs": {"column": "ticket"},
        "description": "Every load has a weighbridge ticket (synthetic)",
    },
    {
        "type": "expect_column_values_to_be_between",
        "kwargs": {"column": "wet_mass_t", "max_value": 32.5},
        "severity": "info",
        "description": "The access road allows loads of up to 32.5 t (synthetic)",
    },
]


def write_evidence(project_directory: Path, years: Iterable[int]) -> None:
    """Write a design document, and a kiln survey and a scale calibration certificate for each of `years`."""
    (project_directory / "evidence").mkdir(parents=True, exist_ok=True)
    pages = "\n#pagebreak()\n".join(f"= Synthetic design document\n{page}" for page in DESIGN_PAGES)
    source = f"#set document(date: none)\n{pages}".encode()
    (project_directory / DESIGN_DOCUMENT_PATH).write_bytes(typst.compile(source, ignore_system_fonts=True))
    calibrations = ["dataset,column,due,done,max_error_pct,found_error_pct,certificate"]
    for year in years:
        (project_directory / SURVEY_PATH_TEMPLATE.format(year)).write_text(
            f"Synthetic survey, {year}: the district's kilns vent their gas.\n"
        )
        (project_directory / CERTIFICATE_PATH_TEMPLATE.format(year)).write_text(
            f"Synthetic certificate, {year}: the scale is within 0.5%.\n"
        )
        calibrations.append(
            f"raw_material,wet_mass_t,{year}-01-01,{year - 1}-12-20,0.5,0.1,{CERTIFICATE_PATH_TEMPLATE.format(year)}"
        )
    (project_directory / "exports/calibrations.csv").write_text("\n".join(calibrations) + "\n")


def write_custom_suite(project_directory: Path) -> None:
    """Write a custom Great Expectations suite for the raw material dataset."""
    (project_directory / "expectations").mkdir(parents=True, exist_ok=True)
    suite = {"name": "weighbridge", "expectations": EXPECTATIONS}
    (project_directory / "expectations/raw_material.json").write_text(json.dumps(suite, indent=2))


def render_monitoring_tables() -> str:
    """Return the TOML of a monitoring plan: each dataset's procedure, and the main instruments."""
    document: dict[str, object] = {
        "monitoring": {
            dataset: dict(zip(("method", "frequency", "qa_qc"), texts, strict=True))
            for dataset, texts in MONITORING_PROCEDURES.items()
        },
        "instruments": [
            {
                "dataset": dataset,
                "column": column,
                "type": kind,
                "serial_number": f"SYNTHETIC-{number}",
                "accuracy": accuracy,
            }
            for number, (dataset, column, kind, accuracy) in enumerate(INSTRUMENTS, 1)
        ],
    }
    return tomlkit.dumps(document)
