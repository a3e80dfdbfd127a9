"""Finds an unmapped column that may hold the records of a dataset which has no file of its own."""

from collections.abc import Iterable

from kilnledger.pipelines.ingest.columns import lexicon
from kilnledger.pipelines.ingest.parsers.file_reports import FileReport

_CONCEPT_BY_DATASET = {"trucks": "distance", "fuel": "fuel", "electricity": "electricity", "moisture": "moisture"}


def find_column_for_dataset(file_reports: Iterable[FileReport], dataset: str) -> tuple[str, str] | None:
    """Return the file and header of the first unmapped column whose header names the quantity of `dataset`."""
    concept = _CONCEPT_BY_DATASET.get(dataset)
    if concept is None:
        return None
    for report in file_reports:
        for header, dismissal_reason in report.unused_columns.items():
            is_named = lexicon.has_concept(header, concept) or (dataset == "fuel" and lexicon.find_fuel(header))
            if is_named and not (dismissal_reason or lexicon.has_concept(header, "money")):
                return report.file, header
    return None
