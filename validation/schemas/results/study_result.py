"""The result of a kiln trial, as its final report shows it."""

from typing import Any, NotRequired, TypedDict

from kilnledger.validation.schemas.results.source_files import FileRecord
from kilnledger.validation.schemas.results.stored_findings import StoredFinding

TableRow = dict[str, Any]
"""A row of a trial's file, or of a query over it. The columns depend on the annex."""


class RegressionFit(TypedDict):
    """The Annex I least-squares fit of the laboratory runs."""

    runs: int
    slope_kg_per_t_c: float
    intercept_kg_per_t: float
    r_squared: float
    p_value: float
    spread_c2: float
    residual_sd_kg_per_t: float
    mean_c: float
    lowest_c: float
    highest_c: float
    lowest_yield_pct: float
    highest_yield_pct: float


class KilnFamily(TypedDict):
    """The statistics of one family of kilns, in Annexes II and III."""

    family: str
    production_t: float
    runs: int
    mean_t_per_t: float
    sd_t_per_t: float
    cv_pct: float
    q1_t_per_t: float
    q2_t_per_t: float
    q3_t_per_t: float
    case_no: int
    counted_runs: list[str]
    factor_t_per_t: float


class Study(TypedDict):
    """A kiln trial's data, intermediate values, methane factor and findings."""

    name: str
    role: str
    version: str
    annex: int
    balance: str | None
    description: NotRequired[str | None]
    sha256: NotRequired[str]
    files: NotRequired[list[FileRecord]]
    data: NotRequired[dict[str, list[TableRow]]]
    factor_t_per_t: float | None
    status: str
    findings: list[StoredFinding]
    readings: dict[str, str]
    """The interpretations of the annex that were applied."""
    fit: NotRequired[RegressionFit]
    band: NotRequired[list[TableRow]]
    field_kilns: NotRequired[list[TableRow]]
    field_mean_c: NotRequired[float]
    field_sd_c: NotRequired[float | None]
    diameter_classes: NotRequired[list[TableRow]]
    gas_samples: NotRequired[list[TableRow]]
    runs: NotRequired[list[TableRow]]
    families: NotRequired[list[KilnFamily]]
    leak_factor: NotRequired[float]
    printed_t_per_t: NotRequired[float]
    closed_t_per_t: NotRequired[float]
    traced_t_per_t: NotRequired[float]
