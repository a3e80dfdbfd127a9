"""Comparison of a year or period under project.toml with the same days under other settings.

The work runs in an overlay of the output's store, so parsed files are reused and the output never changes. The
calculation and the checks are imported lazily, so that two processes can load them in parallel.
"""

import copy
import dataclasses
import datetime as dt
import functools
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.config import file_inventory
from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.portfolios import Portfolio
from kilnledger.pipelines.config.project_loader import (
    MUTUALLY_EXCLUSIVE_KEYS,
    Project,
    build_project,
    load_project,
    set_config_key,
)
from kilnledger.pipelines.config.toml_document import ConfigError, ConfigKeyFinding
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.orchestration import project_task
from kilnledger.pipelines.publish.report_rendering import strip_object_names
from kilnledger.pipelines.storage import overlay
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import (
    CREDIT_COUNTS,
    RESULT_FIGURES,
    PeriodResult,
    ProjectCalculation,
    StoredFinding,
    list_subperiods,
)
from kilnledger.pipelines.text import YearOrPeriodEnd, format_truncated_list, quote_value
from kilnledger.pipelines.workers import WorkerPool
from kilnledger.validation.finding_model import Finding
from kilnledger.validation.schemas.results.public_result import Figure

_SUPPRESSED_CODES = ("fixed_value_overridden", "version_reverted")
"""Findings that would only report that a setting was overridden for one year."""


@dataclass(frozen=True)
class FigureDifference:
    """The value of one figure before and after the settings change."""

    name: str
    label: str
    unit: str
    before: float | None
    after: float | None
    change: float | None


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`."""

    before: dict[str, Any]
    after: dict[str, Any]
    """`before` and `after` are complete results."""
    terms: list[FigureDifference]
    parameters: list[FigureDifference]
    """The parameters that differ."""
    findings: list[StoredFinding]
    """The findings that block the changed settings, such as a missing parameter, and the new review findings."""
    overriding: list[str]
    """Keys that project.toml sets for one flare or design, which therefore keep their value."""


def compare_with_settings(
    portfolio: Portfolio, project_id: str, period_key: YearOrPeriodEnd, settings: Mapping[str, Any], pool: WorkerPool
) -> Comparison:
    """Calculate `period_key` with and without `settings`.

    If the original is cached, a worker calculates the changed settings while this process allocates the original's
    credits.
    """
    if not settings:
        raise UsageError("There is nothing to compare with. Give a setting, such as --set gwp=AR5.")
    (project_id,) = portfolio.list_project_ids([project_id])
    with overlay.open_overlay_store(ObjectStore(portfolio.output_directory)) as store:
        files, _ = project_task.scan_project_inputs(portfolio, store, project_id)
        project = load_project(project_id, files)
        changed_project = _apply_settings(project, _resolve_years(project, period_key), settings)
        years = _resolve_years(changed_project, period_key)
        cached = project_task.load_intact_calculation(project_id, files, store, years)
        original_calculation = cached or _calculate_years(project, files, store, years, False)
        required_years = _list_required_years(original_calculation, project, years)
        allocate_original = functools.cache(
            lambda: _allocate_period(store, project_id, original_calculation, required_years, period_key)
        )
        calls = [(changed_project, files, store, required_years, True)]
        (changed_calculation,) = pool.map_unordered(
            _calculate_years, calls, while_waiting=allocate_original, offload_single_call=bool(cached)
        )
        before = allocate_original()
        after = _allocate_period(
            store, project_id, changed_calculation, map(int, changed_calculation["years"]), period_key
        )
    file_inventory.verify_files_unchanged(files)
    overriding = [name for key in settings for name in _iter_overriding_keys(project.document.data, key, settings)]
    terms = list(_iter_term_differences(before, after))
    parameters = list(dict.fromkeys(_iter_parameter_differences(before, after)))
    return Comparison(
        strip_object_names(before),
        strip_object_names(after),
        terms,
        parameters,
        _select_new_findings(before, after),
        overriding,
    )


def _calculate_years(
    project: Project, files: Sequence[InputFile], store: ObjectStore, years: list[int], only: bool
) -> ProjectCalculation:
    from kilnledger.pipelines.orchestration import project_calculation  # noqa: PLC0415

    return project_calculation.calculate_project(project, files, store, years, only_extra_years=only)


def _list_required_years(calculation: ProjectCalculation, project: Project, years: Sequence[int]) -> list[int]:
    """Return `years` and the default years that can affect them: earlier ones, and the rest of their period."""
    last_year = max(project.calendar.get_years_sharing_period(years[-1]))
    return sorted({*years, *(year for year in calculation["natural"] if year <= last_year)})


def _allocate_period(
    store: ObjectStore,
    project_id: str,
    calculation: ProjectCalculation,
    years: Iterable[int],
    period_key: YearOrPeriodEnd,
) -> PeriodResult:
    from kilnledger.pipelines.credits import credit_allocation  # noqa: PLC0415

    allocation = credit_allocation.allocate_credits(
        [store.get_json(project_id, calculation["years"][str(year)][0]) for year in years], store
    )
    if isinstance(period_key, int):
        return next(year for year in allocation.years if year["year"] == period_key)
    return next(
        period for period in (*allocation.periods, *allocation.years) if period["period_end"] == str(period_key)
    )


def _select_new_findings(before: PeriodResult, after: PeriodResult) -> list[StoredFinding]:
    ignored_codes = {*_SUPPRESSED_CODES, *(finding["code"] for finding in before["findings"])}
    return [
        finding
        for finding in after["findings"]
        if finding["severity"] == "block" or (finding["severity"] == "review" and finding["code"] not in ignored_codes)
    ]


def _resolve_years(project: Project, period_key: int | dt.date) -> list[int]:
    calendar = project.calendar
    if isinstance(period_key, int):
        if period_key not in calendar.years:
            raise UsageError(
                f"{period_key} is outside {project.id}'s crediting period, {DateRange(calendar.start, calendar.end)}."
            )
        return [period_key]
    period = next((period for period in calendar.periods if period.end == period_key), None)
    if not period:
        period_ends = format_truncated_list((period.end for period in calendar.periods), max_items=12)
        raise UsageError(f"No period of {project.id} ends on {period_key}. Its periods end on {period_ends}.")
    return sorted(calendar.get_years_between(period.start, period.end))


def _apply_settings(project: Project, years: Sequence[int], settings: Mapping[str, Any]) -> Project:
    """Return `project` with `settings` applied.

    Per-year keys are set only for `years`, so earlier deficits are kept.
    """
    data, model = copy.deepcopy(project.document.data), type(project.base_settings)
    for key, value in settings.items():
        path = _parse_dotted_key(key)
        is_table = len(path) > 1 or isinstance(value, dict)
        is_per_year = path[0] != "years" and (is_table or path[0] in model.YEARLY_KEYS | model.OVERRIDABLE_KEYS)
        full_paths = [path]
        if is_per_year:
            full_paths = [["years", str(year), *path] for year in years]
        for full_path in full_paths:
            set_config_key(data, full_path, value)
    try:
        return build_project(project.id, dataclasses.replace(project.document, text="", data=data))
    except ConfigError as error:
        messages = map(_describe_invalid_setting, error.findings)
        raise UsageError("\n".join(f"With these settings, {text}" for text in dict.fromkeys(messages))) from None


def _describe_invalid_setting(finding: Finding) -> str:
    """Return the problem under the key that the user typed, without the added `years.N` prefix."""
    if not (isinstance(finding, ConfigKeyFinding) and finding.key):
        return finding.message
    path = [name for name in finding.key if isinstance(name, str)]
    if path[0] == "years" and len(path) > 2:
        path = path[2:]
    return f"{'.'.join(path)} {finding.complaint}"


def _parse_dotted_key(key: str) -> list[str]:
    """Split a TOML dotted key, in which a segment may be quoted: gas.flares."Flare 1".flare."""
    try:
        table: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise UsageError(f"{quote_value(key)} is not a key such as gwp or gas.flare.") from None
    path = []
    while isinstance(table, dict):
        name = next(iter(table))
        path.append(name)
        table = table[name]
    return path


def _iter_overriding_keys(data: Mapping[str, Any], key: str, settings: Mapping[str, Any]) -> Iterator[str]:
    table, *rest = _parse_dotted_key(key)
    group = {"gas": "flares", "kilns": "designs"}.get(table)
    changed_paths = list(map(_parse_dotted_key, settings))
    if not group or len(rest) != 1:
        return
    for name, keys in data.get(table, {}).get(group, {}).items():
        is_overridden = rest[0] in keys or MUTUALLY_EXCLUSIVE_KEYS.get(rest[0]) in keys
        if is_overridden and [table, group, name, rest[0]] not in changed_paths:
            yield f"{table}.{group}.{name}.{rest[0]}"


def _iter_term_differences(before: PeriodResult, after: PeriodResult) -> Iterator[FigureDifference]:
    """Yield the difference of each result term. A term that only one version has is 0 in the other."""
    for name in (*RESULT_FIGURES[:-2], "excess_tco2e", *CREDIT_COUNTS, "net_credits"):
        figure = before["figures"].get(name) or after["figures"].get(name)
        values = _get_result_value(before, name), _get_result_value(after, name)
        if figure and (name not in ("excess_tco2e", "withheld_credits") or any(values)):
            yield _build_difference(name, figure["label"], figure["unit"], *values)


def _get_result_value(period_result: PeriodResult, name: str) -> float | None:
    if name in period_result["result"]:
        return period_result["result"][name]
    return _get_optional_value(period_result["figures"], name)


def _get_optional_value(figures: Mapping[str, Figure], name: str) -> float | None:
    return figures[name]["value"] if name in figures else None


def _iter_parameter_differences(before: PeriodResult, after: PeriodResult) -> Iterator[FigureDifference]:
    if "blocked" in (before["status"], after["status"]):
        return
    for pair in zip(list_subperiods(before), list_subperiods(after), strict=False):
        old, new = (subperiod["figures"] for subperiod in pair)
        for name, figure in (old | new).items():
            values = _get_optional_value(old, name), _get_optional_value(new, name)
            is_parameter = figure["origin"] in ("stated", "default", "study") or name.endswith(".efficiency")
            if is_parameter and values[0] != values[1] and name not in RESULT_FIGURES:
                yield _build_difference(name, figure["label"], figure["unit"], *values)


def _build_difference(name: str, label: str, unit: str, *values: float | None) -> FigureDifference:
    before, after = values
    return FigureDifference(
        name, label, unit, before, after, None if before is None or after is None else after - before
    )
