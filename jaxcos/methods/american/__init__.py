"""American options under Black's model, from the integral equation of the exercise boundary."""
