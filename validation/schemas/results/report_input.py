"""The input of a report: a result extended with ledger data, materiality and uncertainty."""

from typing import NotRequired, TypedDict

from kilnledger.validation.finding_model import SeriesChart
from kilnledger.validation.schemas.results.issuance_rows import CumulativeIssuance, IssuanceSummary, IssuedTotals
from kilnledger.validation.schemas.results.period_state import PeriodState
from kilnledger.validation.schemas.results.public_result import PublicResult


class ListedDocument(TypedDict):
    """One document and page as a report lists it. A missing document has no `href`."""

    file: str
    page: int | None
    supports: list[str]
    sha256: str | None
    href: str | None


class SensitivityEffect(TypedDict):
    """The loss of emission reductions if one parameter or instrument were off by its accuracy."""

    kind: str
    name: str
    instrument_id: str | None
    accuracy_pct: float
    is_stated: bool
    moved_tco2e: float
    moved_pct: float | None
    is_material: bool | None


class Materiality(TypedDict):
    """The materiality threshold, and the sensitivity to each parameter and instrument."""

    threshold_pct: float
    threshold_tco2e: float
    effects: list[SensitivityEffect]


class SamplingMargin(TypedDict):
    """The margin of error that one sampled quantity contributes."""

    name: str
    margin_tco2e: float
    margin_pct: float | None


class Uncertainty(TypedDict):
    """The confidence interval of the emission reductions due to sampling."""

    confidence_pct: float
    margin_tco2e: float
    margin_pct: float | None
    lower_tco2e: float
    upper_tco2e: float
    sources: list[SamplingMargin]
    method: str


class SubperiodIssuance(TypedDict):
    """A reference to the issuance that covers one subperiod."""

    key: str
    revision: int
    issued_on: str


class Restatement(TypedDict):
    """The status and credits that the current files give for an issued period."""

    status: str
    credits: float | None
    new_finding: NotRequired[str]
    """The message of the most severe finding that the issuance did not accept."""


class RestatedIssuance(IssuanceSummary):
    """The issuance that a restatement refers to. It also holds the other figures of the issued result."""

    credits: float


class FuelTotal(TypedDict):
    """The quantity, the factors and the emissions of one fuel, purpose and unit in one subperiod."""

    part: int
    fuel: str
    purpose: str
    unit: str
    quantity: float
    density_kg_per_l: float | None
    ncv_gj_per_t: float | None
    co2_t_per_tj: float | None
    carbon_fraction: float | None
    co2_t: float


class FindingEvidence(TypedDict):
    """The first rows that a finding is about, as text."""

    caption: str
    columns: list[str]
    rows: list[list[str]]
    chart: NotRequired[SeriesChart]


class Report(PublicResult):
    """Everything that the report files of one year or monitoring period are rendered from."""

    parts: NotRequired[list[PublicResult]]
    """The subperiods, if there are several. The top-level figures are then their sums."""
    key: NotRequired[str]
    """The year, or the period's last day."""
    state: PeriodState
    fuel_totals: NotRequired[list[FuelTotal]]
    finding_evidence: NotRequired[dict[str, FindingEvidence]]
    """By finding id."""
    evidence: NotRequired[list[ListedDocument]]
    materiality: NotRequired[Materiality]
    uncertainty: NotRequired[Uncertainty | None]
    issuance: NotRequired[IssuanceSummary]
    issued: NotRequired[IssuedTotals]
    cumulative: NotRequired[list[CumulativeIssuance]]
    part_issuances: NotRequired[dict[str, SubperiodIssuance]]
    """For a year that is issued by periods: the issuance of each issued subperiod, by its first day."""
    restatement: NotRequired[Restatement]
    """In an issued report: the result of the current files, if it differs."""
    restates: NotRequired[RestatedIssuance]
    """In a restatement: the active issuance."""
