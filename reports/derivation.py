"""Text rendering of a figure's derivation tree, down to parameter sources and file lines."""

import re
import unicodedata
from collections.abc import Callable, Iterator

from kilnledger.reports import trial_derivation
from kilnledger.reports.formatting import (
    format_significant,
    join_tokens,
    pluralize_noun,
    substitute_values,
    tokenize_equation,
)
from kilnledger.reports.result_access import (
    describe_figure_source,
    find_source_study,
    format_period_dates,
    get_subperiods,
    is_included_in_total,
)
from kilnledger.reports.trial_derivation import DerivationNode
from kilnledger.validation.schemas.results.public_result import Figure, PublicResult
from kilnledger.validation.schemas.results.report_input import Report

_SYMBOL_ALIASES = {
    "q": ("raw_material_dry_t", "biomass_t"),
    "cer": ("credits",),
    "cernet": ("net_credits",),
    "cfe": ("capture_efficiency",),
    "ef": ("co2_t_per_tj",),
}
"""Symbols that the methodology and the report text use for a figure."""


def collect_figures(report: Report) -> dict[str, Figure]:
    """Return the figures of all subperiods by name. A blocked year or period has only its configured values."""
    figures: dict[str, Figure] = {}
    for subperiod in get_subperiods(report):
        figures |= subperiod["figures"]
    if report["status"] != "blocked":
        return figures
    return {name: figure for name, figure in figures.items() if figure["origin"] not in ("derived", "monitored")}


def find_figure_names(report: Report, query: str) -> list[str]:
    """Return the names of the figures that `query`, a name or a symbol, matches.

    A symbol such as NCV may match several figures.
    """
    figures, normalized_query = collect_figures(report), _normalize_symbol(query)
    matchers: tuple[Callable[[str, str], bool], ...] = (
        lambda name, symbol: name == query,
        lambda name, symbol: query in (symbol, symbol.replace("_", "")),
        lambda name, symbol: (
            normalized_query in (_normalize_symbol(name), _normalize_symbol(name.removesuffix("_tco2e")))
        ),
        lambda name, symbol: normalized_query == _normalize_symbol(symbol),
        lambda name, symbol: name.rpartition(".")[2] in _SYMBOL_ALIASES.get(normalized_query, ()),
        lambda name, symbol: (
            normalized_query
            in (_normalize_symbol(symbol.partition("_")[0]), _normalize_symbol(name.rpartition(".")[2]))
        ),
    )
    matches = ([name for name, figure in figures.items() if matcher(name, figure["symbol"])] for matcher in matchers)
    return next(filter(None, matches), [])


def format_derivation_tree(report: Report, name: str) -> str:
    """Format the derivation of the figure `name` as a text tree, with one branch per subperiod."""
    if "parts" not in report:
        return "\n".join(_format_node_lines(_build_figure_node(report, name, set(), set())))
    expanded_trials: set[tuple[str, ...]] = set()
    total = report["figures"].get(name)
    nodes, addends = [], []
    for number, subperiod in enumerate(report["parts"], 1):
        if name not in subperiod["figures"] or (total and not is_included_in_total(report, subperiod, name)):
            continue
        figure_node = _build_figure_node(subperiod, name, set(), expanded_trials)
        nodes.append(DerivationNode(f"part {number}, {format_period_dates(subperiod)}", children=[figure_node]))
        addends.append(substitute_values(name, subperiod["figures"]))
    if total:
        details = ["= the sum of the parts", f"= {' + '.join(addends)}"]
        nodes = [DerivationNode(_format_figure_heading(total), details, nodes)]
    return "\n".join(line for node in nodes for line in _format_node_lines(node))


def _normalize_symbol(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", text).casefold())


def _format_figure_value(figure: Figure) -> str:
    return f"{figure['name']} = {format_significant(figure['value'], 10)} {figure['unit']}".rstrip()


def _format_figure_heading(figure: Figure) -> str:
    return f"{_format_figure_value(figure)}  [{figure['symbol']}: {figure['label']}]"


def _build_figure_node(
    subperiod: PublicResult, name: str, expanded_figures: set[str], expanded_trials: set[tuple[str, ...]]
) -> DerivationNode:
    """Build the subtree of the figure `name`, skipping what `expanded_figures` and `expanded_trials` hold."""
    figure = subperiod["figures"][name]
    if name in expanded_figures and figure["origin"] in ("derived", "monitored", "study"):
        return DerivationNode(f"{_format_figure_value(figure)}  (see above)")
    expanded_figures.add(name)
    children = [_build_figure_node(subperiod, child, expanded_figures, expanded_trials) for child in figure["inputs"]]
    study = find_source_study(subperiod, figure)
    if study:
        key = study["name"], study["role"], study["version"]
        children = [DerivationNode("the trial is unfolded above")]
        if key not in expanded_trials:
            children = [trial_derivation.build_trial_node(study)]
        expanded_trials.add(key)
    return DerivationNode(_format_figure_heading(figure), _list_figure_details(subperiod, figure), children)


def _list_figure_details(subperiod: PublicResult, figure: Figure) -> list[str]:
    """Return the equation or the source of `figure`, and the file lines that it sums."""
    details = [f"{figure['origin']}: {describe_figure_source(subperiod, figure)}"]
    if figure["equation"]:
        symbols = join_tokens(tokenize_equation(figure["equation"], subperiod["figures"]))
        if figure["reference"]:
            symbols += f"  ({figure['reference']})"
        details = [f"= {symbols}", f"= {substitute_values(figure['equation'], subperiod['figures'])}"]
    for dataset in figure["rows"]:
        for file in subperiod["lines"].get(dataset, ()):
            lines = f"{pluralize_noun(file['rows'], 'line')} {file['lines']}"
            details.append(f"{file['file']} {lines} ({file['rows']:,} rows)")
    return details


def _format_node_lines(node: DerivationNode) -> Iterator[str]:
    yield node.heading
    detail_prefix = "   "
    if node.children:
        detail_prefix = "│  "
    yield from (detail_prefix + line for line in node.details)
    for number, child in enumerate(node.children, 1):
        heading_prefix, body_prefix = "├─ ", "│  "
        if number == len(node.children):
            heading_prefix, body_prefix = "└─ ", "   "
        heading, *body = _format_node_lines(child)
        yield heading_prefix + heading
        yield from (body_prefix + line for line in body)
