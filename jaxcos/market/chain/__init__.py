"""Stage 4 of the reader: from parsed options to checked quotes, with their forwards and vols.

Symbols in this package: C and P are a call's and a put's price, K the strike, F the forward, D the
discount factor, T the maturity in years, r the interest rate and σ the Black vol. The thresholds of
the checks are empirical: each trades off false alarms on real chains against missed misreadings.
"""
