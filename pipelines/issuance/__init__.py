"""Ledger transactions: issue, record, withdraw and restore."""
