"""Detection of relevant information in unmapped columns and row formatting."""
