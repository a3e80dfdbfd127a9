"""Public functions for what-if comparisons, kiln trials and ex ante estimates. Heavy libraries load on first call."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from kilnledger.pipelines.api import pipeline_runs
from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import translate_system_errors
from kilnledger.pipelines.text import YearOrPeriodEnd, parse_year_or_period_end
from kilnledger.pipelines.workers import WorkerPool

if TYPE_CHECKING:
    from kilnledger.pipelines.orchestration.settings_comparison import Comparison
    from kilnledger.pipelines.publish.explanation import Explanation
    from kilnledger.validation.schemas.results.report_input import Report


@translate_system_errors()
def compare(
    portfolio: PathLike,
    project: str,
    year: YearOrPeriodEnd,
    settings: Mapping[str, Any],
    *,
    out: PathLike | None = None,
    workers: int = 1,
) -> Comparison:
    """Calculate a year, or the period that ends on a date, with and without `settings`. Write nothing.

    `settings` maps dotted keys to values, such as {"gas.flare": "enclosed"}. Files that a run into `out` has parsed are
    not parsed again. With two `workers`, a second process calculates while this one loads the checks.
    """
    from kilnledger.pipelines.orchestration import settings_comparison

    with WorkerPool(workers) as pool:
        return settings_comparison.compare_with_settings(
            Portfolio.from_path(portfolio, out), project, parse_year_or_period_end(year), settings, pool
        )


@translate_system_errors()
def study(portfolio: PathLike, project: str, name: str, *, out: PathLike | None = None) -> list[dict[str, Any]]:
    """Calculate the kiln trial `name` and write its final report, once for each way that `project` uses it."""
    from kilnledger.pipelines.orchestration import ex_ante_tasks

    return ex_ante_tasks.write_study_reports(Portfolio.from_path(portfolio, out), project, name)


@translate_system_errors()
def estimate(portfolio: PathLike, project: str) -> list[dict[str, Any]]:
    """Return the ex ante reductions from [plan] for each year of the crediting period."""
    from kilnledger.pipelines.orchestration import ex_ante_tasks

    return ex_ante_tasks.estimate_project_years(Portfolio.from_path(portfolio), project)


@translate_system_errors()
def explain(
    portfolio: PathLike, project: str, year: YearOrPeriodEnd, figure: str = "credits", *, out: PathLike | None = None
) -> Explanation:
    """Return the derivation of `figure`, a name or a symbol, in a published year or period."""
    from kilnledger.pipelines.publish.explanation import explain_figure

    report = cast("Report", pipeline_runs.result(portfolio, project, year, out=out))
    return explain_figure(report, f"{project} {year}", figure)
