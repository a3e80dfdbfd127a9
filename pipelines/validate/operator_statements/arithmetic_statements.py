"""Evaluates a mapping's `multiplier` and `subtract`, which change a measured value before it is counted."""

import math
from collections.abc import Iterator

from kilnledger.pipelines.config.models.export_mapping import ColumnSource
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.ingest.columns import lexicon, units
from kilnledger.pipelines.text import quote_value
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    matches_table,
)
from kilnledger.validation.replacements import Reingest

CONVERSION_TOLERANCE = 0.005
"""In decimal logarithms. It allows a conversion factor that is rounded to two digits, such as 0.45 for pounds."""
_CONSUMPTION_COLUMNS = ("consumed_kwh", "reading_kwh", "quantity", "distance_km", "flow_nm3_h", "flow_m3_h", "ch4_pct")
_REFERENCE_READING_CONCEPTS = ("previous", "start", "end", "stock", "level", "tare", "container", "emptied")
"""Subtracting such a column turns two readings into the measurement itself."""


def evaluate_arithmetic(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield a statement for each numeric `multiplier` and each `subtract` that is no part of the measurement."""
    for index, mapping in enumerate(context.calculation.inputs.project.base_settings.exports):
        for column, source in mapping.columns.items():
            if isinstance(source.multiplier, float) and not _is_unit_conversion(source.multiplier, column):
                text = f"{column} is multiplied by {source.multiplier:g}"
                yield from _evaluate_operand(context, index, column, "multiplier", text)
            if _subtracts_consumption(source, column):
                text = f"{column} is reduced by the column {quote_value(str(source.subtract))}"
                yield from _evaluate_operand(context, index, column, "subtract", text)


def _is_unit_conversion(multiplier: float, column: str) -> bool:
    """Return whether `multiplier` is a power of ten or, for a mass, converts pounds to a metric unit."""
    factors = [1.0]
    if column.endswith(("_t", "_g")):
        factors.append(units.UNITS["lb"].scale)
    exponents = (math.log10(multiplier / factor) for factor in factors)
    return any(abs(exponent - round(exponent)) <= CONVERSION_TOLERANCE for exponent in exponents)


def _subtracts_consumption(source: ColumnSource, column: str) -> bool:
    # A position has no header that could say what the column is.
    if not isinstance(source.subtract, str) or column not in _CONSUMPTION_COLUMNS:
        return False
    return not lexicon.has_concept(source.subtract, *_REFERENCE_READING_CONCEPTS)


def _evaluate_operand(
    context: StatementContext[Calculation], index: int, column: str, key: str, description: str
) -> Iterator[OperatorStatement]:
    """Yield the impact of reading `column` of the mapping at `index` without its `key`."""
    inputs = context.calculation.inputs
    mapping = inputs.project.base_settings.exports[index]
    columns = mapping.columns | {column: mapping.columns[column].model_copy(update={key: None})}
    replacement = (Reingest(replaced_mapping_keys=((index, "columns", columns),)),)
    reports = [report for report in inputs.rows.file_reports if matches_table(mapping, report.file)]
    years = {year for report in reports for year in report.years}
    subperiods = context.calculation.calculated_subperiods.filter_by(lambda subperiod: subperiod.year in years)
    impacts = context.compute_impacts(replacement, subperiods)
    text = f"{description} in {quote_value(mapping.files)}"
    key_path = ("exports", str(index), "columns", column, key)
    for subperiod in subperiods:
        anomaly = None
        # Values that cannot be calculated without the operand, such as counts of bags, are in another unit.
        if impacts[subperiod.id] is not None:
            anomaly = context.make_key_anomaly("arithmetic_raises_reductions", text, subperiod, key_path, replacement)
        yield OperatorStatement(subperiod, text, impacts[subperiod.id], anomaly=anomaly)
