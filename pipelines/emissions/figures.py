"""Builds figures from queries, and converts their derivations to the stored format."""

import fnmatch
from collections.abc import Collection, Mapping

import polars as pl

from kilnledger import sql
from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.emissions.step_outputs import FigureValue, Term
from kilnledger.pipelines.storage.period_results import Figure


def evaluate_equation(subperiod_ids: Collection[int], query: str, /, *names: str, **inputs: Term) -> tuple[Term, ...]:
    """Evaluate `query` for each subperiod that has all `inputs`, and return one term per output.

    `names` renames the outputs, for an equation that serves several figures.
    """
    equations = sql.parse_equations(query)
    output_names = dict(zip(equations, names or equations, strict=True))
    complete_ids = [
        subperiod_id for subperiod_id in subperiod_ids if all(subperiod_id in term for term in inputs.values())
    ]
    if not complete_ids:
        return tuple(Term() for _ in output_names)
    columns = {name: [float(term[subperiod_id]) for subperiod_id in complete_ids] for name, term in inputs.items()}
    outputs: dict[str, dict[int, FigureValue]] = {output: {} for output in output_names}
    for row in queries.fetch_frame(query, figures=pl.DataFrame({"part": complete_ids, **columns})).iter_rows(
        named=True
    ):
        figure_names = output_names | {name: term.values[row["part"]].name for name, term in inputs.items()}
        for output, tokens in equations.items():
            words = [token.strip() for token in tokens]
            text = "".join(
                token.replace(word, figure_names.get(word, word)) for token, word in zip(tokens, words, strict=True)
            )
            input_names = tuple(dict.fromkeys(figure_names[word] for word in words if word in figure_names))
            outputs[output][row["part"]] = FigureValue(
                output_names[output], row[output], "derived", None, text.strip(), input_names
            )
    return tuple(map(Term, outputs.values()))


def column_to_term(subperiod_totals: pl.DataFrame, column: str, name: str | None = None) -> Term:
    """Return `column` as a term of monitored values, omitting subperiods where it is null."""
    pairs = zip(subperiod_totals["part"], subperiod_totals[column], strict=True)
    return Term(
        {
            subperiod_id: FigureValue(name or column, value, "monitored")
            for subperiod_id, value in pairs
            if value is not None
        }
    )


def figures_to_term(figures: Mapping[int, Figure]) -> Term:
    """Convert stored `figures` to a term, for use as the input of further equations."""
    return Term(
        {
            subperiod_id: FigureValue(figure["name"], figure["value"], figure["origin"])
            for subperiod_id, figure in figures.items()
        }
    )


def build_figure(
    value: FigureValue, sql_directory: str, citations: Mapping[str, str], figure_names: Collection[str]
) -> Figure:
    """Return the stored form of `value`, with its label, unit and citation.

    A scoped name such as `fuels.diesel.ncv_gj_per_t` is the term `ncv_gj_per_t` for diesel. `figure_names` lists the
    subperiod's figures.
    """
    scope, _, term_name = value.name.rpartition(".")
    term = sql.load_catalog(sql_directory)["terms"][term_name]
    source, inputs, rows = value.source, list(value.inputs), list(value.rows)
    if value.origin == "monitored" and source is None:
        source, rows = term["how"], term.get("rows", [])
        inputs = [name for pattern in term.get("inputs", ()) for name in fnmatch.filter(figure_names, pattern)]
    return Figure(
        name=value.name,
        label=f"{term['label']} ({scope.partition('.')[2] or 'other kilns'})" if scope else term["label"],
        symbol=term["symbol"],
        unit=term["unit"],
        topic=term["topic"],
        value=float(value.value),
        origin=value.origin,
        reference=citations.get(value.citation_topic or term["topic"], ""),
        source=source,
        equation=value.equation,
        inputs=inputs,
        rows=rows,
    )
