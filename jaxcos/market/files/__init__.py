"""Stage 1: from a file or a DataFrame to rectangles of cells."""
