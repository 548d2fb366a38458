"""The first stage of reading quotes: from a file or a DataFrame to rectangles of cells."""
