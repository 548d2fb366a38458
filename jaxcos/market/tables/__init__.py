"""Stage 2: from a rectangle of cells to a column for each field."""
