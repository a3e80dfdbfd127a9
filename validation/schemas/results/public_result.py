"""The figures of a subperiod, year or monitoring period, with their provenance."""

from typing import Literal, NotRequired, TypedDict

from kilnledger.validation.metric_model import CheckOutcome, StoredMetric
from kilnledger.validation.schemas.results.detail_tables import ResultDetails
from kilnledger.validation.schemas.results.source_files import CountedLines, FileRecord
from kilnledger.validation.schemas.results.stored_findings import StoredFinding

FigureOrigin = Literal["stated", "default", "constant", "study", "monitored", "derived"]


class Figure(TypedDict):
    """A value with its derivation."""

    name: str
    label: str
    symbol: str
    unit: str
    topic: str
    value: float
    origin: FigureOrigin
    reference: str
    source: str | None
    """The source of a configured value, or how a monitored value was aggregated from rows."""
    equation: str | None
    inputs: list[str]
    rows: list[str]


class Registration(TypedDict, total=False):
    """The project's registration with a registry."""

    name: str
    reference: str
    design_document: str
    registered: str
    rules: str


class ProjectMetadata(TypedDict, total=False):
    """The settings that a result copies from project.toml. Empty if project.toml cannot be read."""

    config_sha256: str
    country: str
    timezone: str
    crediting_start: str
    crediting_end: str
    year_starts: str
    period_ends: list[str]
    renamed_from: list[str]
    least_developed_country: bool
    declarations: dict[str, str]
    description: dict[str, str]
    registry: Registration
    monitoring: dict[str, dict[str, str]]
    instruments: list[dict[str, str]]
    baseline_evidence: str
    operation_evidence: str
    idle: str
    feedstock: list[str]
    regulation: str


class HistoryEntry(TypedDict):
    """One year or monitoring period in a project's history."""

    year: int
    status: str
    last_day: NotRequired[str | None]
    reduction_tco2e: float | None
    project_tco2e: float | None
    cap_tco2e: float | None
    credits: float | None
    estimate_tco2e: NotRequired[float | None]


class PublicResult(TypedDict):
    """The keys that the stored result and result.json share."""

    format: int
    project_id: str
    year: int
    name: str
    methodology: str | None
    version: str | None
    period_start: str | None
    period_end: str | None
    about: ProjectMetadata
    figures: dict[str, Figure]
    findings: list[StoredFinding]
    measures: dict[str, object]
    measured: NotRequired[list[StoredMetric]]
    """The metrics that the checks evaluate. `measures` indexes them by name, and is the only key before format 3."""
    intensities: dict[str, float]
    instruments: list[str]
    readings: dict[str, str]
    """The interpretations of the methodology that were applied."""
    files: list[FileRecord]
    lines: dict[str, list[CountedLines]]
    """The source lines that enter the calculation, by dataset."""
    details: ResultDetails
    period_ended: NotRequired[bool]
    """Whether the subperiod's monitoring period has ended."""
    as_of: NotRequired[str | None]
    """Provisional results only: the last day included, or None if no day is included yet."""
    checks: NotRequired[list[CheckOutcome]]
    status: NotRequired[str]
    result: NotRequired[dict[str, float | None]]
    history: NotRequired[list[HistoryEntry]]
    """`checks`, `status`, `result` and `history` are added when credits are allocated across all years."""
