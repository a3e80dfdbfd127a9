"""Frames that only the cache refers to. They are stored as Arrow IPC, which is faster to write than Parquet."""

import io

import polars as pl

from kilnledger.pipelines.storage.project_cache import ProjectCache


def put_cached_frame(cache: ProjectCache, frame: pl.DataFrame) -> str:
    """Store `frame`, and return its object name."""
    content = io.BytesIO()
    frame.rechunk().write_ipc_stream(content, compression="lz4")
    return cache.store.put_bytes(cache.project_id, content.getvalue(), "arrows")


def get_cached_frame(cache: ProjectCache, name: str) -> pl.DataFrame:
    """Load the object `name`, whose hash `cache` verified with its entry."""
    return pl.read_ipc_stream(cache.store.get_object_path(cache.project_id, name).read_bytes())
