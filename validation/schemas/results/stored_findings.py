"""The serialized form of a finding."""

from typing import NotRequired, TypedDict

from kilnledger.validation.finding_model import Context, SeriesChart


class SuspectLines(TypedDict):
    """The suspect rows of one file."""

    dataset: str
    file: str
    ranges: list[list[int]]
    """The first and last line of each of the first few runs."""
    row_count: int


class SuspectData(TypedDict):
    """The location of the data that a finding's replacement changes. Each list may be empty."""

    lines: list[SuspectLines]
    days: list[str]
    """The first and the last day."""
    log_interval: list[int]
    """The start and the end of the first suspect interval of a log, in microseconds since the Unix epoch."""


class StoredFinding(TypedDict):
    """A finding as result.json stores it."""

    severity: str
    code: str
    message: str
    file: str | None
    line: int | None
    tonnes_at_stake: NotRequired[float | None]
    tonnes_if_right: NotRequired[float]
    """For an anomaly that needs review only if material: the loss of ER if it is real. Negative if ER would gain."""
    chart: NotRequired[SeriesChart]
    context: NotRequired[Context]
    """Absent before format 4."""
    finding_id: NotRequired[str]
    """Absent before format 4, and until the finding's monitoring period has been validated."""
    follows: NotRequired[str]
    """The id of the finding that causes this one, and whose resolution closes it."""
    evidence_digest: NotRequired[str]
    """For a review: the digest of the rows and settings behind it, which a resolution must match."""
    can_exclude: NotRequired[bool]
    """For a review: whether a conservative replacement bounds the suspect data."""
    withholds: NotRequired[bool]
    """For a review: whether its impact is withheld while it is open."""
    suspect_data: NotRequired[SuspectData]
    resolution: NotRequired[str | None]
    """`confirm` or `exclude` if a resolution closes the finding, or the one that it follows from."""
    resolved_by: NotRequired[str]
    resolution_reason: NotRequired[str]
