"""The anomaly, which is what a detector found, and its conversion to a finding."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from kilnledger.validation.finding_codes import FindingCode, get_finding_code
from kilnledger.validation.finding_model import Context, Finding, SeriesChart, encode_context
from kilnledger.validation.metric_model import CheckOutcome
from kilnledger.validation.replacements import Change, Replacement

MAX_DETAIL_COUNT = 3
"""The maximum number of details quoted in one finding's message."""


@dataclass(frozen=True)
class Anomaly:
    """A problem that a detector found. validation/finding_codes declares the severity and texts of its `code`."""

    code: str
    detail: str = ""
    """The text for {detail} in the code's message."""
    file: str | None = None
    line: int | None = None
    _: dataclasses.KW_ONLY
    replacement: Replacement = ()
    """The conservative replacement of the suspect data. Empty if the anomaly cannot mean an inflated ER."""
    context: Context = field(default_factory=dict, hash=False)
    """The subject. Two anomalies of one code in one subperiod must differ by `file` or `context`."""
    value: float | None = None
    """The size of the anomaly, such as a number of days or rows, for {value} in the code's message."""
    chart: SeriesChart | None = field(default=None, compare=False)
    caused_by: str | None = None
    """The code of a finding that probably caused this anomaly."""
    impact_tco2e: float | None = None
    """ER less ER with the replacement. Negative if ER would rise, and None if unknown."""


def build_check_outcomes(performed_codes: Iterable[str], anomalies: Iterable[Anomaly]) -> list[CheckOutcome]:
    """Return an outcome for each code that was looked for or found. Its value is the number of anomalies."""
    counts = Counter(anomaly.code for anomaly in anomalies)
    outcomes = []
    for name in sorted({*performed_codes, *counts}):
        code = get_finding_code(name)
        label, count = code.label or code.means.removesuffix("."), counts[name]
        outcomes.append(CheckOutcome(code=name, label=label, min=None, max=0, value=count, passed=count == 0))
    return outcomes


def build_findings(anomalies: Iterable[Anomaly]) -> list[Finding]:
    """Return the findings of one subperiod's `anomalies`, before materiality is applied."""
    anomalies_by_code: dict[str, list[Anomaly]] = defaultdict(list)
    for anomaly in anomalies:
        anomalies_by_code[anomaly.code].append(anomaly)
    findings = []
    for code, instances in anomalies_by_code.items():
        findings += build_code_findings(get_finding_code(code), instances)
    return findings


def build_code_findings(code: FindingCode, instances: Sequence[Anomaly]) -> list[Finding]:
    """Return a finding for each of `instances`, or one for all of them if `code` merges its instances."""
    if code.merge_instances:
        return [_merge_instances(code, instances)]
    return [_build_finding(code, anomaly) for anomaly in instances]


def _build_finding(code: FindingCode, anomaly: Anomaly) -> Finding:
    message = code.message.format(detail=anomaly.detail, value=anomaly.value)
    return Finding(
        severity=code.severity[0],
        code=code.name,
        message=f"{message} {code.advice}",
        file=anomaly.file,
        line=anomaly.line,
        impact_tco2e=anomaly.impact_tco2e,
        only_if_material=code.only_if_material,
        chart=anomaly.chart,
        caused_by=anomaly.caused_by,
        context=_build_context(anomaly),
        replacement=anomaly.replacement,
    )


def _build_context(anomaly: Anomaly) -> Context:
    """Add the value to the context, to six significant digits so that it is equal on every machine."""
    if anomaly.value is None:
        return anomaly.context
    return {**anomaly.context, "value": float(f"{anomaly.value:.6g}")}


def _merge_instances(code: FindingCode, instances: Sequence[Anomaly]) -> Finding:
    """Return the finding of the instance with the largest impact, with the details, impact and replacement of all."""
    instances = sorted(instances, key=lambda anomaly: -(anomaly.impact_tco2e or 0))
    details = [anomaly.detail for anomaly in instances if anomaly.detail]
    if len(details) > MAX_DETAIL_COUNT:
        details = [*details[:MAX_DETAIL_COUNT], f"and {len(details) - MAX_DETAIL_COUNT} more"]
    # An instance that lowers ER does not offset one that raises it.
    counted = [anomaly for anomaly in instances if anomaly.impact_tco2e is None or anomaly.impact_tco2e >= 0]
    if all(anomaly.impact_tco2e == 0 for anomaly in counted):
        counted = list(instances)
    known_impacts = [anomaly.impact_tco2e for anomaly in counted if anomaly.impact_tco2e is not None]
    changes: list[Change] = []
    for anomaly in counted:
        changes += anomaly.replacement
    contexts = [{**_build_context(anomaly), "file": anomaly.file} for anomaly in instances]
    return dataclasses.replace(
        _build_finding(code, dataclasses.replace(instances[0], detail="; ".join(details))),
        impact_tco2e=sum(known_impacts) if known_impacts else None,
        only_if_material=code.only_if_material and len(known_impacts) == len(counted),
        context={"instances": sorted(contexts, key=encode_context)},
        replacement=tuple(changes),
    )
