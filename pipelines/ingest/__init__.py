"""The ingest stage: from exported files to canonical rows that record their source file and line."""
