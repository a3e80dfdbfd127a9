"""The first stage of `verify`: whether the pack is intact and internally consistent.

No export is parsed here. The checks are the same for packs of every release.
"""

import math
from collections.abc import Iterator, Mapping

from kilnledger.pipelines.audit import equation_sandbox
from kilnledger.pipelines.audit.pack_archive import (
    INPUTS_PREFIX,
    ISSUANCE_MEMBER,
    MANIFEST_MEMBER,
    README_MEMBER,
    REPORTS_PREFIX,
    RESULT_MEMBER,
    Pack,
)
from kilnledger.pipelines.audit.pack_models import IssuanceTerms, StatedResult, StatedSubperiod
from kilnledger.pipelines.config.calendars import is_partitioned_by
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME
from kilnledger.pipelines.ledger import quantities

_REQUIRED_TOTAL_FIGURES = ("baseline_tco2e", "project_tco2e", "reduction_tco2e", "credits")
_REQUIRED_SUBPERIOD_FIGURES = (*_REQUIRED_TOTAL_FIGURES, "deficit_in_tco2e", "deficit_out_tco2e", "adaptation_rate")
_KEYS_SINCE_FORMAT_2 = ("key", "first_day", "last_day", "quantity", "parts")
_KEYS_NOT_IN_FORMAT_1 = (*_KEYS_SINCE_FORMAT_2, "debts", "earlier", "omitted")


def find_integrity_faults(pack: Pack) -> list[str]:
    """Return a message for each inconsistency in `pack`. Raise PackError if one of its JSON members is invalid."""
    terms, result = pack.terms, pack.result
    hash_faults = [*check_member_hashes(pack), *_check_source_files(result, pack)]
    missing_figure_faults = list(_check_required_figures(result))
    if missing_figure_faults:
        return hash_faults + missing_figure_faults
    return [
        *hash_faults,
        *_check_format(terms, result),
        *_check_dates(terms, result),
        *_check_repeated_figures(result),
        *_check_subperiod_sums(result),
        *_check_equations(result),
        *_check_deficits(terms, result),
        *_check_quantity(pack),
        *_check_repeated_terms(pack),
        *_check_acceptances(terms, result),
    ]


def is_approximately_equal(stated: object, expected: object) -> bool:
    """Return whether two values differ by no more than floating-point variation between machines or libraries."""
    if isinstance(stated, int | float) and isinstance(expected, int | float):
        return stated == expected or (
            abs(stated) < 1e300 and math.isclose(stated, expected, rel_tol=1e-10, abs_tol=1e-8)
        )
    return stated == expected


def list_container_names(name: str) -> set[str]:
    """Return the files that may contain the table `name`. A sheet follows "#", and an archive member follows "/"."""
    return {name, *(name[:index] for index, character in enumerate(name) if character in "#/")}


def check_member_hashes(pack: Pack) -> Iterator[str]:
    """Yield a message for each member that is missing, unlisted or different from its listed hash."""
    actual_hashes = {name: file.sha256 for name, file in pack.members.items() if name != MANIFEST_MEMBER}
    yield from _compare_hashes(pack.manifest.files, actual_hashes, "the manifest")
    listed_hashes = {INPUTS_PREFIX + name: sha256 for name, sha256 in pack.terms.inputs.items()}
    yield from _compare_hashes(
        listed_hashes,
        {name: actual_hashes[name] for name in actual_hashes if name.startswith(INPUTS_PREFIX)},
        ISSUANCE_MEMBER,
    )
    for name in actual_hashes:
        if name not in (ISSUANCE_MEMBER, README_MEMBER) and not name.startswith((INPUTS_PREFIX, REPORTS_PREFIX)):
            yield f"{name} is no part of an evidence pack."


def _compare_hashes(
    listed_hashes: Mapping[str, str], actual_hashes: Mapping[str, str], listing_name: str
) -> Iterator[str]:
    for name in sorted({*listed_hashes, *actual_hashes}):
        if name not in actual_hashes:
            yield f"{name} is missing, though listed in {listing_name}."
        elif name not in listed_hashes:
            yield f"{name} is not listed in {listing_name}."
        elif listed_hashes[name] != actual_hashes[name]:
            yield f"{name} differs from its hash in {listing_name}."


def _check_source_files(result: StatedResult, pack: Pack) -> Iterator[str]:
    """Yield a message for each source file of result.json that is neither packed unchanged nor listed as excluded."""
    source_hashes: set[tuple[str, str]] = set()
    for subperiod in (result, *result.parts):
        files = [*subperiod.files, *subperiod.details.evidence, *subperiod.details.own_suites]
        source_hashes.add((PROJECT_FILE_NAME, subperiod.about.config_sha256))
        for study in subperiod.details.studies:
            source_hashes.add((f"studies/{study.name}/study.toml", study.sha256))
            files += study.files
        source_hashes.update((file.file, file.sha256) for file in files if file.sha256)
    actual_hashes = {file.name: file.sha256 for file in pack.inputs}
    for name in sorted(actual_hashes.keys() & pack.terms.excluded.keys()):
        yield f"{name} is in the pack, but {ISSUANCE_MEMBER} lists it as excluded."
    actual_hashes |= pack.terms.excluded_hashes
    for name, sha256 in sorted(source_hashes):
        if not any(actual_hashes.get(container_name) == sha256 for container_name in list_container_names(name)):
            yield f"{name} is not the file that result.json was computed from."


def _check_required_figures(result: StatedResult) -> Iterator[str]:
    missing_names = [
        name for name in _REQUIRED_TOTAL_FIGURES if name not in result.figures or result.result.get(name) is None
    ]
    for subperiod in result.subperiods:
        missing_names += [name for name in _REQUIRED_SUBPERIOD_FIGURES if name not in subperiod.figures]
    for name in dict.fromkeys(missing_names):
        yield f"result.json lacks the figure {name}."


def _check_format(terms: IssuanceTerms, result: StatedResult) -> Iterator[str]:
    if terms.format != result.format:
        yield f"The format is {terms.format} in {ISSUANCE_MEMBER}, but {result.format} in result.json."
    if terms.effective_rules_version < terms.format:
        yield f"No release wrote format {terms.format} under version {terms.effective_rules_version} of the rules."
    if terms.format == 1:
        later_keys = ", ".join(name for name in _KEYS_NOT_IN_FORMAT_1 if getattr(terms, name) not in (None, [], {}))
        if later_keys:
            yield f"{ISSUANCE_MEMBER} says that it has format 1, but has keys of a later format: {later_keys}."
    else:
        missing_keys = ", ".join(name for name in _KEYS_SINCE_FORMAT_2 if getattr(terms, name) in (None, []))
        if missing_keys:
            yield f"{ISSUANCE_MEMBER} lacks {missing_keys}."


def _check_dates(terms: IssuanceTerms, result: StatedResult) -> Iterator[str]:
    date_range = result.date_range
    if (terms.project_id, terms.year) != (result.project_id, result.year):
        yield (
            f"{ISSUANCE_MEMBER} is of {terms.project_id} {terms.year}, but result.json of {result.project_id} "
            f"{result.year}."
        )
    if (terms.first_day or date_range.start, terms.last_day or date_range.end) != (date_range.start, date_range.end):
        yield (
            f"The days are {terms.first_day} to {terms.last_day} in {ISSUANCE_MEMBER}, but {date_range} in result.json."
        )
    if terms.key not in (None, str(result.year), str(date_range.end)):
        yield f"{ISSUANCE_MEMBER} calls the issuance {terms.key}, which is neither its year nor its last day."
    subperiod_ranges = [subperiod.date_range for subperiod in result.subperiods]
    day_count = sum(subperiod_range.day_count for subperiod_range in subperiod_ranges)
    if not is_partitioned_by(date_range, subperiod_ranges) or day_count != date_range.day_count:
        yield f"The parts in result.json do not cover {date_range} exactly once."
    for prior in terms.earlier:
        if prior.date_range.overlaps_range(date_range):
            yield f"The earlier issuance for {prior.date_range} shares days with this one. No day is issued twice."


def _check_repeated_figures(result: StatedResult) -> Iterator[str]:
    """Check that a figure agrees wherever it appears: at the top level, under `result`, and under `figures`."""
    top_level_values = result.model_extra or {}
    for name, value in result.result.items():
        if not is_approximately_equal(top_level_values.get(name), value):
            yield f"result.json gives {name} as {top_level_values.get(name)}, and result.{name} as {value}."
    for subperiod in (result, *result.parts):
        for name, figure in subperiod.figures.items():
            if name in subperiod.result and not is_approximately_equal(figure.value, subperiod.result[name]):
                yield f"result.json gives result.{name} as {subperiod.result[name]}, and its figure as {figure.value}."


def _check_subperiod_sums(result: StatedResult) -> Iterator[str]:
    for name, figure in result.figures.items() if result.parts else ():
        total = sum(subperiod.figures[name].value for subperiod in result.parts if name in subperiod.figures)
        if not is_approximately_equal(figure.value, total):
            yield f"{name} is {figure.value} in result.json, but its parts add up to {total}."


def _check_equations(result: StatedResult) -> Iterator[str]:
    for subperiod in result.subperiods:
        values = subperiod.figure_values
        for name, figure in subperiod.figures.items():
            if figure.equation is None:
                continue
            input_names = (values.keys() & figure.inputs) - {name}
            evaluated = equation_sandbox.evaluate_equation(figure.equation, {key: values[key] for key in input_names})
            label = _format_figure_name(name, subperiod, result)
            if evaluated is None:
                yield f"The equation of {label} in result.json is not arithmetic on its inputs."
            elif not is_approximately_equal(figure.value, evaluated):
                yield f"{label} is {figure.value} in result.json, but its equation gives {evaluated}."


def _format_figure_name(figure: str, subperiod: StatedSubperiod, result: StatedResult) -> str:
    if result.parts:
        return f"{figure} from {subperiod.period_start}"
    return figure


def _check_deficits(terms: IssuanceTerms, result: StatedResult) -> Iterator[str]:
    carried_forward, source = terms.deficit_brought_forward_tco2e, f"{ISSUANCE_MEMBER} brings forward"
    for subperiod in result.subperiods:
        brought_forward = subperiod.figure_values["deficit_in_tco2e"]
        if not is_approximately_equal(brought_forward, carried_forward):
            label = _format_figure_name("deficit_in_tco2e", subperiod, result)
            yield f"{label} is {brought_forward} in result.json, but {source} {carried_forward}."
        carried_forward, source = subperiod.figure_values["deficit_out_tco2e"], "the part before leaves"
    min_deficit = _compute_min_deficit(result)
    if terms.deficit_brought_forward_tco2e < min_deficit - 1e-6:
        yield (
            f"{ISSUANCE_MEMBER} brings forward a deficit of {terms.deficit_brought_forward_tco2e}, but the earlier "
            f"years in result.json leave at least {min_deficit}."
        )


def _compute_min_deficit(result: StatedResult) -> float:
    """Return a lower bound of the deficit from the history.

    A period without figures may have paid any earlier deficit.
    """
    prior_rows = result.history[:-1]
    if result.about.period_ends is not None:
        by_last_day = {period.last_day: period for period in prior_rows}
        ends = [end for end in result.about.period_ends if end < result.period_start]
        ordered_rows = [by_last_day.get(end) for end in ends]
    else:
        ordered_rows = [year for year in prior_rows if year.year < result.year]
    deficit = 0.0
    for row in ordered_rows:
        if row is None or row.reduction_tco2e is None:
            deficit = 0.0
        elif row.cap_tco2e is None:
            deficit = max(deficit - row.reduction_tco2e, 0.0)
        else:
            deficit = max(deficit - min(row.reduction_tco2e, row.cap_tco2e), 0.0)
    return deficit


def _check_quantity(pack: Pack) -> Iterator[str]:
    terms, credits = pack.terms, pack.result.figure_values["credits"]
    if terms.credits != credits:
        yield f"credits is {terms.credits} in {ISSUANCE_MEMBER}, but {credits:.0f} in result.json."
    withheld_credits = pack.result.figure_values.get("withheld_credits", 0)
    if terms.withheld_credits != withheld_credits:
        yield f"withheld_credits is {terms.withheld_credits} in {ISSUANCE_MEMBER}, but not in result.json."
    expected = credits
    if terms.parts:
        expected = sum(subperiod.quantity for subperiod in terms.parts)
    if terms.issued_quantity != expected:
        yield f"quantity is {terms.issued_quantity} in {ISSUANCE_MEMBER}, but its arithmetic gives {expected:.0f}."
    for debt in terms.debts:
        if debt.supported > debt.credits:
            yield f"The debt for {debt.date_range} is negative: {debt.credits} counted, and {debt.supported} supported."
    if terms.parts:
        raw_terms = terms.model_dump(mode="json", exclude_unset=True)
        yield from quantities.check_issuance_arithmetic(
            raw_terms["parts"],
            raw_terms.get("debts", []),
            terms.debt_paid_before,
            pack.read_raw_json(RESULT_MEMBER),
            whole_levies=terms.effective_rules_version >= 3,
        )


def _check_repeated_terms(pack: Pack) -> Iterator[str]:
    """Check that the terms that result.json repeats for the report agree with issuance.json."""
    terms, result, raw_terms = pack.terms, pack.result, pack.read_raw_json(ISSUANCE_MEMBER)
    for key, value in result.issuance.items():
        if raw_terms.get(key) != value:
            yield f"`{key}` is not the same in {ISSUANCE_MEMBER} and in result.json."
    for key, total in (("credits", terms.credits), ("quantity", terms.issued_quantity)):
        if result.issued.get(key, total) != total:
            yield f"issued.{key} is {result.issued[key]} in result.json, but {total} in {ISSUANCE_MEMBER}."


def _check_acceptances(terms: IssuanceTerms, result: StatedResult) -> Iterator[str]:
    findings = set()
    for subperiod in (result, *result.parts):
        for finding in subperiod.findings:
            if finding.severity == "block" or not finding.resolution:
                findings.add((finding.severity, finding.code))
    for severity, code in sorted(findings):
        if severity == "block":
            yield f"result.json has the finding {code}, which blocks an issuance."
        elif severity == "review" and code not in terms.accepted:
            yield f"The review finding {code} was never accepted."
