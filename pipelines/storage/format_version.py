"""The version of the storage format. It is independent of the version of the calculation rules."""

FORMAT = 4
"""The version of every stored format: the store, results, the ledger, the warehouse and audit packs."""
