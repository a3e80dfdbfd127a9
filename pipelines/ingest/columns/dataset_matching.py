"""Assignment of a file or sheet to a dataset, by a mapping or else by its name."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.text import normalize_name, slugify
from kilnledger.validation.schemas.dataset_spec import Dataset

ALLOWED_NAME_SUBJECTS: dict[str, set[str]] = {
    "raw_material": {"batches"},
    "charcoal": {"batches"},
    "biomass": set(),
    "moisture": {"raw_material", "batches"},
    "trucks": {"raw_material", "charcoal"},
    "fuel": {"flare", "charcoal"},
    "electricity": {"flare", "charcoal"},
    "flare": {"charcoal"},
}
"""Other datasets that a file name may mention as its subject, as in trucks_charcoal.csv.

Unlisted datasets allow any.
"""


def resolve_mapping_options(
    path: str, sheet: str | None, mappings: Sequence[ExportMapping]
) -> tuple[ExportMapping, list[ExportMapping]]:
    """Return the merged options of matching mappings without a dataset, and those with one, overlaid on them."""
    matching = [
        candidate
        for candidate in mappings
        if candidate.matches_path(path)
        and (candidate.sheet is None or slugify(candidate.sheet) == slugify(sheet or ""))
    ]
    shared_options = reduce(
        lambda base, candidate: candidate.merge_defaults(base),
        (candidate for candidate in matching if not candidate.dataset),
        ExportMapping(files=path),
    )
    # `ignore` applies to the whole file or sheet, even in a mapping that names a dataset.
    reason = next((mapping.ignore for mapping in matching if mapping.ignore), None)
    if reason:
        shared_options = shared_options.model_copy(update={"ignore": shared_options.ignore or reason})
    return shared_options, [mapping.merge_defaults(shared_options) for mapping in matching if mapping.dataset]


def match_dataset_prefix(name: str, datasets: Mapping[str, Dataset]) -> str | None:
    """Return the longest dataset name that `name` starts with: `lab` matches Lab2021.csv, not labour.csv."""
    for dataset in sorted(datasets, key=len, reverse=True):
        suffix = normalize_name(name).removeprefix(normalize_name(dataset))
        if suffix != normalize_name(name) and (
            len(dataset) > 3 or not suffix[:1].isalpha() or slugify(name).startswith(f"{dataset}_")
        ):
            return dataset
    return None


def infer_dataset(path: str, sheet: str | None, datasets: Mapping[str, Dataset]) -> str | None:
    """Return the dataset that the sheet, file or enclosing archive is named for, if any."""
    return match_dataset_prefix(_find_dataset_bearing_name(path, sheet, datasets), datasets)


def find_conflicting_dataset(path: str, sheet: str | None, datasets: Mapping[str, Dataset]) -> str | None:
    """Return a second dataset in the name that determined the dataset, as in moisture_charcoal.csv."""
    name = _find_dataset_bearing_name(path, sheet, datasets)
    primary_dataset = match_dataset_prefix(name, datasets)
    words = re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", name)
    others = (other for other in datasets if other != primary_dataset and f"_{other}_" in f"_{slugify(words)}_")
    return next(
        (
            other
            for other in others
            if primary_dataset in ALLOWED_NAME_SUBJECTS and other not in ALLOWED_NAME_SUBJECTS[primary_dataset]
        ),
        None,
    )


def _find_dataset_bearing_name(path: str, sheet: str | None, datasets: Mapping[str, Dataset]) -> str:
    segments = path.split("/")
    archives = [segment for segment in segments[:-1] if segment.lower().endswith(".zip")]
    return next(
        (name for name in (sheet or "", segments[-1], *reversed(archives)) if match_dataset_prefix(name, datasets)), ""
    )


def resolve_mappings(
    path: str, sheet: str | None, mappings: Sequence[ExportMapping], datasets: Mapping[str, Dataset]
) -> list[ExportMapping]:
    """Return one mapping for each dataset that the table feeds."""
    shared_options, dataset_mappings = resolve_mapping_options(
        path, sheet, [fill_dataset(mapping, datasets) for mapping in mappings]
    )
    if not dataset_mappings:
        name = infer_dataset(path, sheet, datasets)
        if name:
            return [shared_options.model_copy(update={"dataset": name})]
    return dataset_mappings


def fill_dataset(mapping: ExportMapping, datasets: Mapping[str, Dataset]) -> ExportMapping:
    """Infer the dataset of a mapping that names columns from its `files` pattern, if it is unset."""
    if mapping.dataset or not (mapping.columns or mapping.constants or mapping.long):
        return mapping
    return mapping.model_copy(update={"dataset": infer_dataset(mapping.files, mapping.sheet, datasets)})
