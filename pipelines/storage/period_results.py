"""The stored result of a year, period or subperiod. Its public keys are declared in validation/schemas/results."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NotRequired, TypedDict

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.storage.finding_ids import assign_finding_ids, get_identity
from kilnledger.pipelines.storage.format_version import FORMAT
from kilnledger.validation.finding_model import SEVERITIES, Finding, join_messages
from kilnledger.validation.schemas.results.public_result import Figure as Figure
from kilnledger.validation.schemas.results.public_result import FigureOrigin as FigureOrigin
from kilnledger.validation.schemas.results.public_result import PublicResult
from kilnledger.validation.schemas.results.source_files import FileRecord
from kilnledger.validation.schemas.results.stored_findings import StoredFinding as StoredFinding

RESULT_FIGURES = (
    "raw_material_dry_t",
    "baseline_tco2e",
    "pe_transport_tco2e",
    "pe_power_tco2e",
    "pe_support_tco2e",
    "pe_fugitive_tco2e",
    "pe_flaring_tco2e",
    "pe_combustion_tco2e",
    "project_tco2e",
    "leakage_tco2e",
    "reduction_tco2e",
    "cap_tco2e",
    "credits",
    "withheld_credits",
)
CREDIT_COUNTS = ("credits", "withheld_credits")
"""The result figures that are whole numbers, and exist only once a subperiod has ended."""


class PeriodResult(PublicResult):
    """A public result, with the names of the objects that hold its tables."""

    datasets: dict[str, str]
    workings: dict[str, str]
    """`datasets` and `workings` map table names to stored Parquet objects."""
    unmatched_resolutions: NotRequired[list[dict[str, str]]]
    """The period's resolutions that closed none of its own findings. Credit allocation applies and removes them."""
    parts: NotRequired[list[PeriodResult]]
    """The subperiods, if there are several. The top-level figures are then their sums."""


class ProjectCalculation(TypedDict):
    """The output of one calculation of a project's files."""

    natural: list[int]
    """The default years, which run when none is requested."""
    crediting: list[int]
    sharing: dict[str, list[int]]
    """By year, the default years that share a monitoring period with it, and so must be allocated with it."""
    years: dict[str, list[str]]
    """By year, the object name of its result, followed by the objects that the result refers to."""
    problems: list[StoredFinding]
    files: list[FileRecord]
    cache: list[str]
    holds_from_us: int | None
    """The start of the day of the calculation. An earlier clock means that the clock was ahead at that time."""
    holds_until_us: int | None
    """When the calculation expires, because an unfinished subperiod ends."""
    year_so_far: NotRequired[str]
    """The object name of the year-to-date data, if it was requested."""


def create_empty_result(project_id: str, year: int, findings: Iterable[Finding]) -> PeriodResult:
    """Create a result that has `findings` and no figures."""
    return PeriodResult(
        format=FORMAT,
        project_id=project_id,
        year=year,
        name=project_id,
        methodology=None,
        version=None,
        period_start=None,
        period_end=None,
        about={},
        figures={},
        findings=serialize_findings(findings),
        measures={},
        intensities={},
        instruments=[],
        readings={},
        files=[],
        lines={},
        datasets={},
        workings={},
        details={},
    )


def wrap_subperiods(subperiods: Sequence[PeriodResult]) -> PeriodResult:
    """Return a year's only subperiod, or a container that holds `subperiods` until credits are allocated."""
    if len(subperiods) == 1:
        return subperiods[0]
    container = create_empty_result(subperiods[0]["project_id"], subperiods[0]["year"], ())
    container["parts"] = list(subperiods)
    return container


def get_result_range(period_result: PeriodResult) -> DateRange:
    """Return the date range of `period_result`."""
    return DateRange.from_iso(period_result["period_start"], period_result["period_end"])


def get_figure_value(period_result: PeriodResult, name: str, default: float = 0.0) -> float:
    """Return the value of the figure `name`, or `default` if `period_result` has no such figure."""
    if name not in period_result["figures"]:
        return default
    return period_result["figures"][name]["value"]


def complete_result_figures(result: Mapping[str, float | None]) -> dict[str, float | None]:
    """Return a copy of `result` with `withheld_credits`, which releases before format 4 did not store."""
    completed = dict(result)
    if result.get("credits") is not None:
        completed.setdefault("withheld_credits", 0)
    completed.setdefault("withheld_credits", None)
    return completed


def is_open_review(finding: StoredFinding) -> bool:
    """Return whether `finding` needs review and has no resolution."""
    return finding["severity"] == "review" and not finding.get("resolution")


def list_open_reviews(period_result: PeriodResult) -> list[StoredFinding]:
    """Return the review findings of `period_result` that have no resolution."""
    return list(filter(is_open_review, period_result["findings"]))


def derive_result_status(subperiod: PeriodResult) -> str:
    """Return the status that the findings of `subperiod` give it."""
    if any(finding["severity"] == "block" for finding in subperiod["findings"]):
        return "blocked"
    if "as_of" in subperiod:
        return "provisional"
    if list_open_reviews(subperiod):
        return "review"
    return "ok"


def list_subperiods(period_result: PeriodResult) -> list[PeriodResult]:
    """Return the subperiods of `period_result`, or `period_result` itself if it is not split."""
    return period_result.get("parts") or [period_result]


def list_referenced_objects(period_result: PeriodResult) -> list[str]:
    """Return the objects that `period_result` refers to: its Parquet tables and its copies of cited documents."""
    names: set[str] = set()
    for subperiod in list_subperiods(period_result):
        names.update(subperiod["datasets"].values(), subperiod["workings"].values())
        names.update(
            f"{citation['sha256']}.document"
            for citation in subperiod["details"].get("evidence", ())
            if citation["sha256"]
        )
    return sorted(names)


def serialize_findings(findings: Iterable[Finding], existing: Iterable[StoredFinding] = ()) -> list[StoredFinding]:
    """Serialize `findings`, add `existing`, merge those of one identity, and sort by severity and then by impact."""
    return _merge_by_key(
        (*existing, *map(_serialize_finding, findings)),
        lambda finding: (get_identity(finding), finding.get("finding_id")),
    )


def merge_findings(findings: Iterable[StoredFinding]) -> list[StoredFinding]:
    """Merge the findings of several subperiods, keeping the most severe and largest finding of each `finding_id`.

    A review that two monitoring periods repeat is kept for each, because each is closed under its own id.
    """
    findings_by_id: dict[object, StoredFinding] = {}
    for index, finding in enumerate(sorted(findings, key=_get_sort_key)):
        findings_by_id.setdefault(finding.get("finding_id", index), finding)

    def get_key(finding: StoredFinding) -> object:
        if finding["severity"] == "review":
            return get_identity(finding), finding.get("finding_id")
        return get_identity(finding), finding["severity"], finding.get("tonnes_at_stake")

    return _merge_by_key(findings_by_id.values(), get_key)


def _merge_by_key(findings: Iterable[StoredFinding], get_key: Callable[[StoredFinding], object]) -> list[StoredFinding]:
    """Return the most severe and largest finding of each key, with the text of all, sorted."""
    groups: dict[object, list[StoredFinding]] = defaultdict(list)
    for finding in sorted(findings, key=_get_sort_key):
        groups[get_key(finding)].append(finding)
    merged = []
    for group in groups.values():
        finding = group[0].copy()
        finding["message"] = join_messages(member["message"] for member in group)
        merged.append(finding)
    return merged


def serialize_with_ids(findings: Iterable[Finding], first_day: str | None = None) -> list[StoredFinding]:
    """Serialize findings that are raised outside a period's validation, and assign their ids."""
    serialized = serialize_findings(findings)
    assign_finding_ids([(first_day, serialized)])
    return serialized


def _get_sort_key(finding: StoredFinding) -> tuple[int, float, tuple[str, str, int, str]]:
    return SEVERITIES.index(finding["severity"]), -(finding.get("tonnes_at_stake") or 0), get_identity(finding)


def _serialize_finding(finding: Finding) -> StoredFinding:
    stored_finding = StoredFinding(
        severity=finding.severity,
        code=finding.code,
        message=finding.message,
        file=finding.file,
        line=finding.line,
        tonnes_at_stake=None if finding.impact_tco2e is None else round(abs(finding.impact_tco2e), 3),
        context=dict(finding.context),
        resolution=None,
    )
    if finding.only_if_material and finding.impact_tco2e is not None:
        stored_finding["tonnes_if_right"] = round(finding.impact_tco2e, 3)
    if finding.chart:
        stored_finding["chart"] = finding.chart
    return stored_finding
