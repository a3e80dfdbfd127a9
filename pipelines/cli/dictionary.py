"""Generator of docs/reference/dictionary.md from the SQL schema, the pandera models and the terms. Run `make docs`."""

from collections.abc import Iterable, Iterator, Sequence

from kilnledger import sql
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.warehouse.relation_catalog import load_relations
from kilnledger.validation.schemas.dataset_spec import Dataset
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS
from kilnledger.validation.schemas.trial_datasets import TRIAL_DATASETS


def render_dictionary() -> str:
    """Return the data dictionary as Markdown."""
    return "\n\n".join(_iter_sections()) + "\n"


def _iter_sections() -> Iterator[str]:
    yield "# Dictionary"
    yield (
        "Generated from the code by `make docs`. [Tables](#tables) · [Datasets](#datasets) · "
        "[Kiln trials](#kiln-trials) · [Interpretations](#interpretations). The checks are in [Findings](findings.md)."
    )
    yield "## Tables"
    for relation in load_relations().values():
        if relation.name not in EXPORT_DATASETS:
            yield f"### {relation.name}\n\n{relation.comment}"
            rows = ((f"`{name}`", kind, text) for name, (kind, text) in relation.columns.items())
            yield format_markdown_table(("column", "type", "meaning"), rows)
    yield "## Datasets"
    yield (
        "These are the columns of an export. Each dataset is also in the warehouse under its own name, with "
        "`project_id`, `year`, `source_file` and `source_line`."
    )
    for dataset in EXPORT_DATASETS.values():
        yield from _iter_dataset_section(dataset.name, dataset)
    yield "## Kiln trials"
    for annex, datasets in TRIAL_DATASETS.items():
        for dataset in datasets.values():
            if annex == 2 or dataset not in TRIAL_DATASETS[2].values():
                annexes = [
                    f"Annex {'I' * annex_number}"
                    for annex_number, annex_datasets in TRIAL_DATASETS.items()
                    if dataset in annex_datasets.values()
                ]
                yield from _iter_dataset_section(f"{dataset.name} ({', '.join(annexes)})", dataset)
    yield "## Interpretations"
    yield "These are our choices where the texts are silent or misprinted. A report lists each one that it applied."
    interpretations = {
        f"`{name}`": text
        for methodology in METHODOLOGIES.values()
        for name, text in sql.load_catalog(methodology.directory_name)["interpretations"].items()
    }
    yield format_markdown_table(("name", "interpretation"), interpretations.items())


def _iter_dataset_section(title: str, dataset: Dataset) -> Iterator[str]:
    forms = ", or ".join(" + ".join(f"`{name}`" for name in form) for form in dataset.column_sets)
    yield f"### {title}\n\n{dataset.description}." + (f" Each row needs {forms}." if forms else "")
    rows = (
        (
            f"`{column.name}`",
            column.unit or column.kind,
            {True: "yes", False: ""}[column.required],
            column.description + (f": {', '.join(column.choices)}" if column.choices else ""),
        )
        for column in dataset.columns.values()
    )
    yield format_markdown_table(("column", "unit or kind", "required", "meaning"), rows)


def format_markdown_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format `headers` and `rows` as a Markdown table."""
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in (headers, ["---"] * len(headers), *rows))
    return "\n".join(f"| {line} |" for line in lines)


if __name__ == "__main__":
    print(render_dictionary(), end="")
