"""Copies new and changed files from a project's sources into its exports/. No other stage uses the network."""
