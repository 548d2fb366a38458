"""Elementary functions, tuned kernels and Black's formula. Every compiler hint lives here."""
