"""The emissions stage: runs the queries in sql/ on ingested rows and records each figure's derivation."""
