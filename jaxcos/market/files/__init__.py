"""Stage 1 of the reader: from a file or a DataFrame to rectangles of cells."""
