"""Ingestion under mappings that project.toml may not contain yet."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.ingest.directory_ingester import DirectoryIngester
from kilnledger.validation.schemas.dataset_spec import create_empty_frame


@dataclass
class TrialIngester(DirectoryIngester):
    """An ingester with accessors for inspecting its rows."""

    def ingest_files(self, files: Sequence[InputFile]) -> TrialIngester:
        """Ingest `files`, and return self."""
        super().ingest_files(files)
        return self

    def get_rows(self, dataset: str) -> pl.DataFrame:
        """Return the rows of `dataset`, which must not be the log."""
        return self.frames[dataset] if dataset in self.frames else create_empty_frame(self.datasets[dataset])

    def read_log(self, year: int, *columns: str) -> pl.DataFrame:
        """Read the log of `year`, with only `columns` if any are given."""
        log_path = self.cache.store.get_verified_path(self.cache.project_id, self.logs[year].object_name)
        return pl.read_parquet(log_path.read_bytes(), columns=list(columns) or None)

    def get_years_with_rows(self, dataset: str) -> set[int]:
        """Return the years for which any file has rows of `dataset`."""
        return {year for report in self.reports.values() if report.dataset == dataset for year in report.years}
