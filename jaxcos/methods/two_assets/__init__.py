"""Options on two assets, as integrals along the boundary of exercise.

Cash and the two assets make three amounts. Every contract is linear in them but for one or two
legs (A − D)⁺, where A is one amount and D joins the other two, B and C. Given the ratio B/C, a leg
is a put on one asset. `lognormal` has that put in closed form and `series` takes it from φ. Both
then integrate over the ratio, on the panels of `boundary`.

`series` follows the two-dimensional COS method of Ruijter and Oosterlee (2012), with a full Fourier
series in place of the cosines, and in coordinates where the payoff has one integral in closed form.
"""
