"""Batching of projects, because Airflow maps a task over at most `max_map_length` items."""

import math
from collections.abc import Mapping

from airflow.sdk import conf

ProjectBatch = dict[str, list[int] | None]
"""The years of each project in one batch. None stands for the years that the refresh selects."""


def create_batches(projects: Mapping[str, list[int] | None]) -> list[ProjectBatch]:
    """Split `projects` into the smallest batches that give at most `max_map_length` of them."""
    max_batch_count = conf.getint("core", "max_map_length", fallback=1024)
    project_ids = list(projects)
    batch_size = max(math.ceil(len(projects) / max_batch_count), 1)
    return [
        {project_id: projects[project_id] for project_id in project_ids[start : start + batch_size]}
        for start in range(0, len(project_ids), batch_size)
    ]


def format_batch_label(batch: ProjectBatch) -> str:
    """Return the label of `batch` in Airflow's UI: its project id, or its first and last."""
    first_id, *other_ids = batch
    return f"{first_id} to {other_ids[-1]}" if other_ids else first_id
