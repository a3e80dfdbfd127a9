"""Filters out the anomalies in unmapped data that the rest of the project explains."""

import difflib
from collections import Counter
from collections.abc import Sequence

from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport
from kilnledger.pipelines.text import normalize_name
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.replacements import LogGap, list_lines

_VALUE_COLUMN_CODES = ("column_left_out", "columns_disagree")
_STATE_COLUMN_CODES = ("column_state_rare", "column_marks_step")


def select_unexplained(
    anomalies: Sequence[Anomaly], files: Sequence[FileReport], project_name: str, feedstock: Sequence[str]
) -> list[Anomaly]:
    """Return those of one monitoring period's `anomalies` that the project's mappings and settings do not explain."""
    unexplained = []
    for anomaly in anomalies:
        product, site = anomaly.context.get("product"), anomaly.context.get("site")
        if _is_read_by_another_mapping(anomaly, files):
            continue
        if product is not None and _is_feedstock(product, feedstock):
            continue
        if site is not None and _is_same_site(site, _infer_project_site(anomaly, anomalies, project_name)):
            continue
        unexplained.append(anomaly)
    return unexplained


def _is_read_by_another_mapping(anomaly: Anomaly, files: Sequence[FileReport]) -> bool:
    """Return whether another mapping of the file reads the columns, as for a second meter, fuel or flare."""
    reports = [report for report in files if report.file == anomaly.file]
    if anomaly.code in _VALUE_COLUMN_CODES:
        reports = [report for report in reports if report.dataset == anomaly.context["dataset"]]
    elif anomaly.code not in _STATE_COLUMN_CODES:
        return False
    mapped_headers: set[str] = set()
    for report in reports:
        for text in report.columns.values():
            mapped_headers.update((text, *text.split(" + ")))
    return bool(anomaly.context["headers"]) and mapped_headers.issuperset(anomaly.context["headers"])


def _is_feedstock(product: str, feedstock: Sequence[str]) -> bool:
    if lexicon.classify_cargo(product) == "charcoal" or lexicon.has_concept(product, "other_product"):
        return any(normalize_name(name) == normalize_name(product) for name in feedstock)
    if any(
        normalize_name(name) in normalize_name(product)
        for name in feedstock
        if not lexicon.has_only_concept(name, "wood")
    ):
        return True
    species, declared = lexicon.find_all_species(product), [lexicon.find_all_species(name) for name in feedstock]
    # A feedstock such as "sawdust" allows any species.
    allows_any = any(
        not named and lexicon.has_concept(name, "wood") for name, named in zip(feedstock, declared, strict=True)
    )
    return bool(species) and (allows_any or not feedstock or species <= set().union(*declared))


def _infer_project_site(anomaly: Anomaly, anomalies: Sequence[Anomaly], project_name: str) -> str:
    """Choose among the sites in a dataset's files: by the project's name, then by kilns, then by extent."""
    extents: Counter[str] = Counter()
    for other in anomalies:
        has_same_column = all(other.context[key] == anomaly.context[key] for key in ("dataset", "headers"))
        if has_same_column and "site" in other.context:
            extents[other.context["site"]] += _measure_extent(other)

    def rank_site(site: str) -> tuple[bool, bool, bool, int, str]:
        is_named = len(normalize_name(site)) > 3 and normalize_name(site) in normalize_name(project_name)
        has_kilns = not site or lexicon.has_concept(site, "kiln", "charcoal")
        return is_named, has_kilns, not lexicon.has_concept(site, "other_works"), extents[site], site

    return max(extents, key=rank_site)


def _measure_extent(anomaly: Anomaly) -> int:
    """Return the number of rows that `anomaly` concerns or, in a log, its duration in microseconds."""
    gaps = [change for change in anomaly.replacement if isinstance(change, LogGap)]
    return len(list_lines(anomaly.replacement)) + sum(end - start for gap in gaps for start, end in gap.intervals)


def _is_same_site(site: str, other: str) -> bool:
    """Return whether two spellings name one site. "Plant A" and "Plant B" are different sites."""
    codes = [[word for word in lexicon.tokenize(name) if len(word) < 3 or word.isdigit()] for name in (site, other)]
    ratio = difflib.SequenceMatcher(None, normalize_name(site), normalize_name(other)).ratio()
    return ratio == 1 or (ratio > 0.85 and codes[0] == codes[1])
