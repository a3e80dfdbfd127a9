"""calculation.xlsx: live formulas from the input rows and trial runs through to credits.

Equations between figures are the SQL expressions, rewritten with cell references. Aggregations and per-row formulas are
declared in the TOML files of this package. Every formula also caches the stored value, for viewers that do not
recalculate.
"""
