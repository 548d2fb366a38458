"""Options on the arithmetic mean of the spot, by a recursion on the distribution of that mean.

Let ξₖ be the logarithm of the sum of the fixings after date k, over its expectation on that date.
With yₖ the log return of the forward up to the next date, and wₖ the share of that expectation
which belongs to the dates after the next,

    ξₖ = yₖ + ln(1 − wₖ + wₖ exp ξₖ₊₁).

This is the recursion of Carverhill and Clewlow (1990), which Zhang and Oosterlee (2013) put on a
cosine series. Under a stochastic variance it holds for the distribution given the variance on date
k. An Asian option is a European one on exp ξ₀, so one run prices all strikes. The market enters
only through the forwards in wₖ, so rates may vary in time.

`truncation` chooses the range of ξ, `distribution` holds the recursion and the put, and `solver`
chooses the resolution. The task and the model's steps are those of `jaxcos.methods.paths`. As
there, `xp` is NumPy or `jax.numpy`, whichever the inputs belong to.
"""
