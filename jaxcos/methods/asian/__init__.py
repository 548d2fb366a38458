"""The arithmetic mean of the spot over several dates, by a recursion on its law.

Let ξₖ be the logarithm of the sum of the fixings after date k, over its expectation on that date.
With yₖ the log return of the forward up to the next date, and wₖ the share of that expectation
which belongs to the dates after the next,

    ξₖ = yₖ + ln(1 − wₖ + wₖ exp ξₖ₊₁).

This is the recursion of Carverhill and Clewlow (1990), which Zhang and Oosterlee (2013) put on a
cosine series. Under a stochastic variance it holds for the law given the variance on date k. An
Asian option is a European one on exp ξ₀, so that one run prices all strikes.

`law` holds the recursion and the put, `span` the range, and `levels` the resolutions.
"""
