"""The small tables that a result stores under `details` for its report."""

from typing import NotRequired, TypedDict

from kilnledger.validation.metric_model import CustomSuiteOutcome
from kilnledger.validation.schemas.results.source_files import SourceLocation
from kilnledger.validation.schemas.results.study_result import Study


class CitedDocument(TypedDict):
    """One citation in a subperiod's details. A missing document has no hash and no size."""

    file: str
    page: int | None
    supports: str
    sha256: str | None
    size_bytes: int | None


class StatementImpact(TypedDict):
    """One operator statement and its impact on the emission reductions."""

    kind: str
    statement: str
    ground: str | None
    """The source or the reason that the operator gives."""
    tco2e: float | None
    """The loss of ER without the statement. None if the subperiod cannot be calculated without it."""
    is_doubted: bool


class AvoidableLoss(TypedDict):
    """The change in emission reductions under one what-if scenario."""

    name: str
    tco2e: float


class MonthlyProduction(TypedDict):
    """Totals of one month. None means no data. Under AMS-III.E only `input_t` is present."""

    month: str
    input_t: float | None
    charcoal_t: NotRequired[float | None]
    samples: NotRequired[float | None]
    trips: NotRequired[float | None]
    electricity_kwh: NotRequired[float | None]
    fuel_t: NotRequired[float | None]


class FlareHours(TypedDict):
    """The hours that one flare spent in each state, and its methane flow."""

    flare_id: str
    kind: str | None
    running_h: float
    downtime_h: float
    on_h: float
    off_h: float
    gap_h: float
    peak_kg_h: float | None
    gap_kg_h: float | None
    plant_running_h: NotRequired[float | None]
    plant_on_h: NotRequired[float | None]
    gap_rule: NotRequired[str | None]


class DailyDowntime(TypedDict):
    """A downtime window that recurs every day, in local time."""

    start: str
    end: str


class DeclaredDowntime(SourceLocation):
    """One downtime interval that the operator declared."""

    start: str
    end: str
    reason: str | None
    flare_id: str | None


class MarginalFlameShare(TypedDict):
    """The share of a flare's on time that would be off if its thermocouple read `error_pct` too high."""

    flare_id: str
    error_pct: float
    share: float


class InstrumentUse(TypedDict):
    """An instrument whose readings are used, with its calibration coverage."""

    dataset: str
    column: str
    instrument_id: str | None
    has_record: bool
    max_error_pct: NotRequired[float | None]
    days_used: NotRequired[int | None]
    days_uncovered: NotRequired[int | None]
    first_uncovered: NotRequired[str | None]


class CalibrationRecord(SourceLocation):
    """One row of the calibrations dataset."""

    dataset: str
    column: str
    instrument_id: str | None
    due: str
    done: str | None
    max_error_pct: float
    found_error_pct: float | None


class CalibrationAdjustment(TypedDict):
    """An adjustment of readings for a late or failed calibration."""

    dataset: str
    column: str
    direction: str
    error_pct: float
    tco2e: NotRequired[float]
    days: int
    first: str
    last: str


class CorrectedCell(SourceLocation):
    """A correction that was applied to one cell of an export."""

    file: str
    line: float
    column: str
    was: str | None
    becomes: str | None
    reason: str
    approved_by: str
    last_line: NotRequired[float | None]
    """The end of a range of voided lines. Results before format 4 lack it."""


class ResultDetails(TypedDict, total=False):
    """The `details` key of a result."""

    what_if: list[AvoidableLoss]
    months: list[MonthlyProduction]
    flares: list[FlareHours]
    downtime: list[DeclaredDowntime]
    daily_downtime: list[DailyDowntime]
    barely_on: list[MarginalFlameShare]
    instruments: list[InstrumentUse]
    calibration_records: list[CalibrationRecord]
    calibrations: list[CalibrationAdjustment]
    corrections: list[CorrectedCell]
    studies: list[Study]
    statements: list[StatementImpact]
    own_suites: list[CustomSuiteOutcome]
    evidence: list[CitedDocument]
