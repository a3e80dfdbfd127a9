"""`kilnledger init`: creation of a project.toml template and a header-only CSV file for each dataset."""

import datetime as dt
import json
from pathlib import Path
from string import Template

from kilnledger.pipelines.emissions.ams_iii_k.versions import DEFAULT_FUEL_FACTORS
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.errors import UsageError
from kilnledger.validation.schemas.dataset_spec import Column

_FORMAT_HINTS = {"date": "YYYY-MM-DD", "instant": "YYYY-MM-DD hh:mm"}
_UNIT_HINTS = {"t": "tonnes", "g": "grams", "°C": "degC"}
_EXAMPLE_HINTS = {
    "fuel": " / ".join(DEFAULT_FUEL_FACTORS),
    "dataset": "such as raw_material",
    "material": "as in feedstock",
}


def _format_header(column: Column) -> str:
    """Return the column's name with a hint in parentheses. Ingest ignores the hint, or validates it if it is a unit."""
    unit = _UNIT_HINTS.get(column.unit or "", column.unit)
    hint = " / ".join(column.choices) or unit or _FORMAT_HINTS.get(column.kind) or _EXAMPLE_HINTS.get(column.name)
    return f"{column.name} ({hint})" if hint else column.name


def create_project(directory: Path, name: str) -> tuple[Path, Path]:
    """Create a project in `directory` without overwriting any file. Return the portfolio's path and the project's."""
    if (directory / "project.toml").exists():
        raise UsageError(f"{directory} already holds a project. Choose another directory.")
    if (directory / "projects").is_dir() or directory.is_file():
        raise UsageError(
            f"{directory} is a portfolio or a file. Give a directory such as {directory / 'projects/my-plant'}."
        )
    methodology = METHODOLOGIES[name]
    (directory / "exports").mkdir(parents=True, exist_ok=True)
    for dataset in methodology.datasets.values():
        alternative_columns = {column for form in dataset.column_sets for column in form} - set(
            next(iter(dataset.column_sets), ())
        )
        if not any((directory / "exports").glob(f"{dataset.name}*")):
            header = ",".join(
                _format_header(column) for name, column in dataset.columns.items() if name not in alternative_columns
            )
            (directory / "exports" / f"{dataset.name}.csv").write_text(f"{header}\n")
    template = Path(__file__).with_name("starters") / f"{methodology.directory_name}.toml"
    year, resolved_directory = dt.date.today().year - 1, directory.resolve()
    values = {"name": json.dumps(resolved_directory.name, ensure_ascii=False), "year": year, "last_year": year + 6}
    (directory / "project.toml").write_text(Template(template.read_text("utf-8")).substitute(values), "utf-8")
    if resolved_directory.parent.name != "projects":
        return directory, directory
    return (
        directory.parent.parent if directory.parent.name == "projects" else resolved_directory.parent.parent
    ), directory
