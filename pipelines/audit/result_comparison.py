"""Comparison of a pack's result.json with the result recomputed from the pack's files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kilnledger.pipelines.audit.integrity import is_approximately_equal
from kilnledger.pipelines.audit.pack_models import StatedResult
from kilnledger.pipelines.storage.period_results import PeriodResult, list_open_reviews

_CONFIGURED_KEYS = ("name", "methodology", "version", "about")
"""These hold user text, which is the same in every build."""
_ALWAYS_VERIFIED_KEYS = (
    *_CONFIGURED_KEYS,
    "files",
    "lines",
    "details.evidence",
    "details.corrections",
    "details.studies",
)
_EXCLUDED_KEYS = ("format", "project_id", "parts", "result", "status", "findings", "history", "datasets", "workings")
"""These are checked separately, or depend on the portfolio that the pack came from."""
_EXTERNALLY_SOURCED_FIGURES = (
    "deficit_in_tco2e",
    "conservative_deficit_in_tco2e",
    "disputed_tco2e",
    "conservative_credits",
)
"""Only their values are compared. Their sources name other years or projects, which the pack may not contain."""


@dataclass(frozen=True)
class FigureMismatch:
    """A figure whose issued and recomputed values differ. None means that one side lacks it."""

    name: str
    issued: float | None
    recomputed: float | None


def find_figure_mismatches(result: StatedResult, recomputed_result: PeriodResult) -> list[FigureMismatch]:
    """Return the figures that differ, in the totals and in each subperiod."""
    stated = _merge_result_values(result.figure_values, result.result)
    recomputed = _merge_result_values(_get_figure_values(recomputed_result), recomputed_result["result"])
    for stated_subperiod in result.parts:
        values = _merge_result_values(stated_subperiod.figure_values, stated_subperiod.result)
        stated |= {f"{name} from {stated_subperiod.period_start}": value for name, value in values.items()}
    for subperiod in recomputed_result.get("parts", ()):
        values = _merge_result_values(_get_figure_values(subperiod), subperiod["result"])
        recomputed |= {f"{name} from {subperiod['period_start']}": value for name, value in values.items()}
    candidates = (FigureMismatch(name, stated.get(name), recomputed.get(name)) for name in recomputed | stated)
    return [figure for figure in candidates if not is_approximately_equal(figure.issued, figure.recomputed)]


def _get_figure_values(period_result: PeriodResult) -> dict[str, float]:
    return {name: figure["value"] for name, figure in period_result["figures"].items()}


def _merge_result_values(figures: Mapping[str, float], result: Mapping[str, float | None]) -> dict[str, float | None]:
    """Merge `figures` with `result`, which has 0 or null for each term that the methodology lacks."""
    return {**figures, **{name: value for name, value in result.items() if name not in figures}}


def find_content_mismatches(
    raw_result: Mapping[str, Any], recomputed_result: PeriodResult, *, compare_text: bool
) -> list[str]:
    """Return the other keys that differ, such as `about` or `details.flares`. The figures must already match.

    Unless `compare_text` is set, strings are ignored, because another build may word them differently.
    """
    names = set()
    for stated, recomputed in zip(
        [raw_result, *raw_result.get("parts", ())],
        [recomputed_result, *recomputed_result.get("parts", ())],
        strict=True,
    ):
        stated_items, recomputed_items = _flatten_content(stated), _flatten_content(recomputed)
        for name in recomputed_items.keys() | {name for name in stated_items if "." in name}:
            if not _is_equivalent(
                stated_items.get(name), recomputed_items.get(name), compare_text or name in _CONFIGURED_KEYS
            ):
                names.add(name)
    return sorted(names)


def is_external_content(name: str) -> bool:
    """Return whether other years, other projects or custom suites can change the key `name`."""
    return name not in _ALWAYS_VERIFIED_KEYS


def _flatten_content(period_result: Mapping[str, Any]) -> dict[str, object]:
    items = {key: value for key, value in period_result.items() if key not in _EXCLUDED_KEYS}
    for key in ("figures", "details", "measures"):
        items |= {f"{key}.{name}": value for name, value in items.pop(key).items()}
    for name in _EXTERNALLY_SOURCED_FIGURES:
        items.pop(f"figures.{name}", None)
    return items


def _is_equivalent(stated: object, recomputed: object, compare_text: bool) -> bool:
    if isinstance(stated, dict) and isinstance(recomputed, dict):
        return all(_is_equivalent(stated.get(key), recomputed.get(key), compare_text) for key in stated | recomputed)
    if isinstance(stated, list) and isinstance(recomputed, list):
        pairs = zip(stated, recomputed, strict=False)
        return len(stated) == len(recomputed) and all(_is_equivalent(*pair, compare_text) for pair in pairs)
    if isinstance(stated, str) and isinstance(recomputed, str) and not compare_text:
        return True
    return is_approximately_equal(stated, recomputed)


def list_unaccepted_reviews(recomputed_result: PeriodResult, accepted: Mapping[str, str]) -> list[str]:
    """Return `findings.<code>` for each open review finding whose code is not in `accepted`."""
    codes = {finding["code"] for finding in list_open_reviews(recomputed_result)}
    return [f"findings.{code}" for code in sorted(codes - accepted.keys())]
