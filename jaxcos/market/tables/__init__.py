"""Stage 2 of the reader: from a rectangle of cells to a column of cells for each field."""
