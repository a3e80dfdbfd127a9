"""The directory layout of a portfolio."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kilnledger.pipelines.config.file_inventory import IGNORED_NAME_PATTERN
from kilnledger.pipelines.errors import UsageError
from kilnledger.pipelines.text import format_suggestion, format_truncated_list, quote_value

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Portfolio:
    """A directory that contains projects/, or a standalone project directory."""

    root: Path
    output_directory: Path

    @classmethod
    def from_path(cls, root: PathLike, output_directory: PathLike | None = None) -> Portfolio:
        """Open the portfolio at `root`, or raise `UsageError` if it or `output_directory` is invalid."""
        path = Path(os.path.normpath(Path(root).absolute()))
        is_standalone = (path / "project.toml").exists() and path.parent.name != "projects"
        if not ((path / "projects").is_dir() or is_standalone):
            hint = "Start one with `kilnledger init`, or try `kilnledger demo`."
            if (path / "project.toml").exists():
                hint = f"It is one project of a portfolio: give {path.parent.parent} instead."
            raise UsageError(f"{root} is not a portfolio: it has no projects directory. {hint}")
        output_path = Path(output_directory).absolute() if output_directory else path / "output"
        input_directories = (
            (path / entry_name).resolve()
            for entry_name in ("projects", "exports", "studies", "evidence", "expectations")
        )
        if any(map(output_path.resolve().is_relative_to, input_directories)) or output_path.is_file():
            raise UsageError(
                f"The output directory, {output_path}, must be a directory outside the portfolio's projects."
            )
        return cls(_require_utf8_path(path), _require_utf8_path(output_path))

    @property
    def is_standalone(self) -> bool:
        """Whether `root` is a single project's directory."""
        return not (self.root / "projects").is_dir()

    def get_project_directory(self, project_id: str) -> Path:
        """Return the directory of `project_id`."""
        if self.is_standalone:
            return self.root
        return self.root / "projects" / project_id

    def list_project_ids(self, requested_ids: Iterable[str] | None = None) -> list[str]:
        """Return `requested_ids`, or by default all project ids. Raise `UsageError` for an unknown id."""
        if self.is_standalone:
            directories = [self.root]
        else:
            directories = [path for path in (self.root / "projects").iterdir() if path.is_dir()]
        known_ids = sorted(
            path.name
            for path in directories
            if not (IGNORED_NAME_PATTERN.fullmatch(path.name) or path.name.startswith("."))
        )
        selected_ids = list(dict.fromkeys(requested_ids or known_ids))
        for project_id in selected_ids:
            if project_id not in known_ids:
                hint = (
                    format_suggestion(project_id, known_ids)
                    or f" There are: {format_truncated_list(known_ids, max_items=10) or 'none'}."
                )
                raise UsageError(f"There is no project {quote_value(project_id)} in {self.root}.{hint}")
            _require_utf8_path(self.get_project_directory(project_id))
        return selected_ids


def _require_utf8_path(directory: Path) -> Path:
    """Return `directory`, or raise `UsageError` if it is not UTF-8, which DuckDB, Polars and the ledger require."""
    try:
        str(directory).encode()
    except UnicodeEncodeError:
        escaped_path = os.fsencode(directory).decode(errors="backslashreplace")
        raise UsageError(
            f"A directory name in {escaped_path} is not UTF-8. Rename the directory. "
            "If the name looks right, set PYTHONUTF8=1."
        ) from None
    return directory
