"""Imports pandera's Polars API without its pandas backend and its data synthesis, which triple the import time."""

import polars as pl

from kilnledger.validation.library_imports import hide_packages

with hide_packages("pandas", "hypothesis"):
    import pandera.polars as pa
    from pandera.config import ValidationDepth, config_context, set_config
    from pandera.engines.polars_engine import DateTime
    from pandera.errors import SchemaErrors

    # PANDERA_USE_NARWHALS_BACKEND would choose a backend that does not say which rows failed.
    set_config(use_narwhals_backend=False)
    # The first lookup of a backend imports the rest of the library.
    pa.Check.get_backend(pl.LazyFrame())

__all__ = ["DateTime", "SchemaErrors", "ValidationDepth", "config_context", "pa"]
