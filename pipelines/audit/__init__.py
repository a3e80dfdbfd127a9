"""Audit packs: their format, writing, signing, verification, sampling and comparison with the current files."""
