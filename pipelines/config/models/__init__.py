"""Pydantic models for the keys of project.toml."""
