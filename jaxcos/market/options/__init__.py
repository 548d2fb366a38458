"""Stage 3 of the reader: from columns of cells to a row of numbers for each option."""
