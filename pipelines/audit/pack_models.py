"""Schemas of a pack's three JSON members. A pack is untrusted input, so validation is strict and coerces nothing."""

import datetime as dt
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue

from kilnledger.pipelines.audit.rules_versions import FIRST_RULES_WITH_WITHHOLDING
from kilnledger.pipelines.config.calendars import DateRange

Credits = Annotated[int, Field(ge=0, le=10**12)]
Tonnes = Annotated[float, Field(ge=0, le=10**12)]
Day = Annotated[dt.date, Field(ge=dt.date(1990, 1, 1), le=dt.date(2200, 1, 1))]
Year = Annotated[int, Field(ge=1989, le=2100)]
Sha256 = Annotated[str, Field(max_length=64)]


class StrictModel(BaseModel):
    """A strict model. Unknown keys are preserved, and have no effect."""

    model_config = ConfigDict(strict=True, extra="allow", allow_inf_nan=False)


class VersionedModel(StrictModel):
    """A JSON member that has a format version."""

    format: int = Field(ge=1)


class Manifest(VersionedModel):
    """manifest.json: the SHA-256 of every other member."""

    files: dict[str, Sha256]


class DatedModel(StrictModel):
    """A model that covers a range of days."""

    first_day: Day
    last_day: Day

    @property
    def date_range(self) -> DateRange:
        """The range from `first_day` to `last_day`."""
        return DateRange(self.first_day, self.last_day)


class PackedSubperiod(DatedModel):
    """The issued quantities of one subperiod."""

    year: Year
    credits: Credits
    withheld: Credits = 0
    """The credits of an earlier revision that a registry refused."""
    withheld_credits: Credits = 0
    debt_deducted: Credits
    quantity: Credits
    change: int
    adaptation_share: Credits | Tonnes
    mitigation_share: Credits | Tonnes


class PackedDebt(DatedModel):
    """The over-issuance of a prior issuance."""

    digest: Sha256
    credits: Credits
    supported: Credits
    registry_quantity: Credits | None = None


class PackedPriorIssuance(DatedModel):
    """Another issuance of the plant that was active. A historical registry record has no digest."""

    revision: int
    issued_on: dt.date
    """Releases before 0.4.0 recorded any date, and a ledger entry is never changed."""
    quantity: Credits
    estimate_tco2e: float | None
    digest: Sha256 | None
    registry_quantity: Credits | None = None


class PackedAcceptance(StrictModel):
    """An accepted review finding."""

    code: str
    message: str
    tonnes_at_stake: float | None
    reason: str
    by: str | None


class ExcludedFile(StrictModel):
    """An ignored export without monitoring records. Its content is not in the pack."""

    sha256: Sha256
    size_bytes: int = Field(ge=0)
    reason: str


class IssuanceTerms(VersionedModel):
    """The content of issuance.json."""

    project_id: str = Field(max_length=255)
    year: Year
    revision: int = Field(ge=1)
    issued_on: Day
    credits: Credits
    """The credits before any debt."""
    accepted: dict[str, str]
    deficit_brought_forward_tco2e: Tonnes
    years: dict[str, JsonValue]
    inputs: dict[str, Sha256]
    rendering: str
    """The fingerprint of the build that wrote the documents."""
    versions: dict[str, str]

    # Added in format 2.
    key: str | None = Field(default=None, max_length=10)
    first_day: Day | None = None
    last_day: Day | None = None
    quantity: Credits | None = None
    by: str | None = None
    reason: str | None = None
    acceptances: list[PackedAcceptance] = []
    parts: list[PackedSubperiod] = []
    debts: list[PackedDebt] = []
    debt_paid_before: Credits = 0
    earlier: list[PackedPriorIssuance] = []
    deficit_as_issued_tco2e: Tonnes | None = None
    """The deficit that the immediately preceding issuance carried forward when it was issued, if there is one."""
    omitted: dict[str, Sha256] = {}
    """The project's other exports and studies, which affect other days only."""
    on_trust: list[str] = []
    """The keys of result.json that the pack's files cannot reproduce, such as a comparison with another project."""

    # Added in format 3.
    rules_version: int | None = Field(default=None, ge=1)

    # Added in format 4.
    withheld_credits: Credits = 0
    """What open findings withhold. `credits` does not include them."""
    excluded: dict[str, ExcludedFile] = {}
    superseded: list[Sha256] = []
    """The digests of the packs for any of these days that were revised or withdrawn, up to this issuance."""

    @property
    def excluded_hashes(self) -> dict[str, str]:
        """The SHA-256 of each excluded file, by name."""
        return {name: file.sha256 for name, file in self.excluded.items()}

    @property
    def effective_rules_version(self) -> int:
        """The rules version. In formats 1 and 2 it equals the format version."""
        return self.rules_version or self.format

    @property
    def predates_withholding(self) -> bool:
        """Whether the pack says that it was made under rules that withheld nothing."""
        return self.effective_rules_version < FIRST_RULES_WITH_WITHHOLDING

    @property
    def issued_quantity(self) -> int:
        """The quantity after any debt. Format 1 had no debts."""
        if self.quantity is None:
            return self.credits
        return self.quantity

    @property
    def title(self) -> str:
        """The project id and the period key."""
        return f"{self.project_id} {self.key or self.year}"


class StatedFigure(StrictModel):
    """A figure as result.json states it."""

    value: float = Field(ge=-1e18, le=1e18)
    equation: str | None = Field(max_length=2000)
    inputs: list[str]


class StatedFinding(StrictModel):
    """A finding as result.json states it."""

    severity: Literal["block", "review", "note"]
    code: str
    message: str
    tonnes_at_stake: float | None = None

    # Added in format 4.
    finding_id: str | None = None
    follows: str | None = None
    resolution: Literal["confirm", "exclude"] | None = None
    resolved_by: str | None = None
    resolution_reason: str | None = None


class StatedFile(StrictModel):
    """A source file and its hash."""

    file: str
    sha256: Sha256 | None


class StatedStudy(StrictModel):
    """A kiln trial and its source files."""

    name: str
    sha256: Sha256
    files: list[StatedFile]


class StatedDetails(StrictModel):
    """The keys of `details` that refer to files."""

    studies: list[StatedStudy] = []
    evidence: list[StatedFile] = []
    own_suites: list[StatedFile] = []


class StatedMetadata(StrictModel):
    """The keys of `about` that verification uses."""

    config_sha256: Sha256
    period_ends: list[Day] | None = None


class StatedHistory(StrictModel):
    """A year or period of the project, up to the issued one."""

    year: Year
    last_day: Day | None = None
    reduction_tco2e: float | None
    cap_tco2e: float | None


class StatedSubperiod(StrictModel):
    """A subperiod as result.json states it."""

    year: Year
    status: Literal["ok", "review"]
    period_start: Day
    period_end: Day
    about: StatedMetadata
    figures: dict[str, StatedFigure] = Field(max_length=2000)
    result: dict[str, float | None]
    findings: list[StatedFinding]
    files: list[StatedFile]
    details: StatedDetails
    measures: dict[str, JsonValue]

    @property
    def date_range(self) -> DateRange:
        """The range from `period_start` to `period_end`."""
        return DateRange(self.period_start, self.period_end)

    @property
    def figure_values(self) -> dict[str, float]:
        """The value of each figure, by name."""
        return {name: figure.value for name, figure in self.figures.items()}


class StatedResult(StatedSubperiod, VersionedModel):
    """The content of result.json."""

    project_id: str
    parts: list[StatedSubperiod] = Field(default=[], max_length=300)
    history: list[StatedHistory]
    issuance: dict[str, JsonValue]
    issued: dict[str, JsonValue] = {}

    @property
    def subperiods(self) -> list[StatedSubperiod]:
        """The subperiods, or the result itself if it is not split."""
        return self.parts or [self]
