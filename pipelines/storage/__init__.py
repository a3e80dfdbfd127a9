"""Persistence between runs: the object store, the cache, the state, the ledger files and their migrations."""
