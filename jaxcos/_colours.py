"""The colours that the plot of a fit and that of a history share."""

DARK_BLUE = "#1f4e79"
LIGHT_BLUE = "#b5cde3"
ORANGE = "#d9480f"
