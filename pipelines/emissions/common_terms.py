"""Terms and metrics that every methodology derives from project.toml and the calendar."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from kilnledger.pipelines.config.calendars import ONE_DAY
from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.models.field_types import SourcedNumber
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.figures import evaluate_equation
from kilnledger.pipelines.emissions.step_outputs import Constant, StepOutput, StepOutputs, Term
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.validation.anomaly_model import Anomaly
from kilnledger.validation.check_registry import get_check
from kilnledger.validation.replacements import ForfeitDays, forfeit_days


@dataclass(frozen=True)
class ProratedTerm:
    """A yearly value prorated among subperiods, with the step outputs of its derivation."""

    term: Term
    step_outputs: StepOutputs


def has_text(text: str | None) -> int:
    """Return 1 if `text` has a non-whitespace character, else 0."""
    return int(bool(text and text.strip()))


def build_period_days_term[S: Settings](subperiods: Subperiods[S]) -> Term:
    """Return the term `period_days`, the number of days in each subperiod."""
    return subperiods.build_term(
        lambda subperiod: subperiod.make_term(
            "period_days", subperiod.date_range.day_count, "constant", str(subperiod.date_range)
        )
    )


def prorate_by_days[S: Settings](
    subperiods: Subperiods[S],
    name: str,
    get_setting: Callable[[S], SourcedNumber | None],
    key: str,
    default: Constant | None = None,
) -> ProratedTerm:
    """Prorate a value that is configured for a project-year among its subperiods."""
    partial_years = subperiods.filter_by(
        lambda subperiod: subperiod.is_partial_year and get_setting(subperiod.settings)
    )
    yearly = partial_years.make_configured_term(f"yearly_{name}", get_setting, key)
    subperiod_days = build_period_days_term(partial_years)
    year_days = partial_years.build_term(_build_year_days_term)
    (share,) = evaluate_equation(
        partial_years.ids, "common/share_by_days", name, yearly=yearly, period_days=subperiod_days, year_days=year_days
    )
    term = share.with_fallback(
        subperiods.filter_by(lambda subperiod: subperiod.id not in share).make_configured_term(
            name, get_setting, key, default
        )
    )
    return ProratedTerm(term, (yearly, subperiod_days, year_days, term))


def _build_year_days_term(subperiod: Subperiod[Settings]) -> Term:
    year = subperiod.calendar.get_year_range(subperiod.year)
    return subperiod.make_term("year_days", year.day_count, "constant", str(year))


def prorate_registered_estimate[S: Settings](subperiods: Subperiods[S]) -> ProratedTerm:
    """Prorate the registered ex ante estimate among the subperiods that have one."""
    with_estimate = subperiods.filter_by(lambda subperiod: subperiod.settings.estimate_tco2e)
    return prorate_by_days(
        with_estimate, "estimate_tco2e", lambda settings: settings.estimate_tco2e, "years.{year}.estimate_tco2e"
    )


def compare_with_estimate(
    subperiods: Subperiods[Settings], reduction: Term, estimate: Term, planned: Term
) -> Iterator[StepOutput]:
    """Compare ER with the registered estimate or, if there is none, with the plan."""
    expected = Term.from_terms(
        Term({subperiod_id: v for subperiod_id, v in term.values.items() if v.value}) for term in (estimate, planned)
    )
    yield from evaluate_equation(
        subperiods.ids, "common/against_estimate", reduction_tco2e=reduction, expected_tco2e=expected
    )
    if estimate.values:
        totals = subperiods.tabulate_terms(reduction_tco2e=reduction, estimate_tco2e=estimate)
        comparisons = queries.fetch_frame("common/against_registered", totals=totals)
        for subperiod, rows in subperiods.group_rows(comparisons, "period"):
            for row in rows:
                # An estimate is a forecast, so it shows that ER may be wrong but does not bound it.
                yield subperiod.make_metric(**row, replacement=subperiod.forfeit_all_days())


def measure_registration(subperiod: Subperiod[Settings]) -> Iterator[StepOutput]:
    """Yield the metrics that compare `subperiod` with the project's registration."""
    settings, date_range = subperiod.settings, subperiod.date_range
    if settings.idle:
        yield subperiod.cite_interpretation("idle")
    else:
        yield subperiod.record_checks("baseline_evidence_missing")
        if not has_text(settings.baseline_evidence):
            yield subperiod.report_anomaly(Anomaly("baseline_evidence_missing"))
    if subperiod.calendar.period_ends is not None:
        yield subperiod.cite_interpretation("parts")
    start, end = settings.crediting_start, settings.crediting_end
    years_begun = end.year - start.year
    if (end.month, end.day) >= (start.month, start.day):
        years_begun += 1
    last_year = start.year + int(get_check("crediting_period_long").max or 0)
    days = (date_range.start + ONE_DAY * offset for offset in range(date_range.day_count))
    late_days = [day for day in days if (day.year, day.month, day.day) >= (last_year, start.month, start.day)]
    yield subperiod.make_metric(
        "crediting_years_begun", years_begun, detail=f"{start} to {end}", replacement=forfeit_days(late_days)
    )
    registered = settings.registry.registered
    if registered and not settings.idle:
        early_days = min(max((registered - date_range.start).days, 0), date_range.day_count)
        yield subperiod.record_checks("credited_before_registration")
        if early_days:
            last_early_day = min(registered - ONE_DAY, date_range.end)
            anomaly = Anomaly(
                "credited_before_registration",
                str(registered),
                value=early_days,
                replacement=(ForfeitDays(date_range.start, last_early_day),),
            )
            yield subperiod.report_anomaly(anomaly)
