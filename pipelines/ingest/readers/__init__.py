"""File format readers, which convert archives, workbooks and text to rows of cells."""
