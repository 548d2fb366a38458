"""Stage 3: from columns of cells to a row of numbers for each option."""
