"""The warehouse stage: loading of published results into warehouse.duckdb."""
