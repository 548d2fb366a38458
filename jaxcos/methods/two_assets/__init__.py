"""Options on two assets, as integrals along the exercise boundary.

Cash and the two assets make three amounts. Every contract is a static holding of them, plus one or
two *components*. A component pays (A − D)⁺, where A is one amount, and D is the sum, the maximum or
the minimum of the other two, B and C. Given the ratio B/C, a component is a put on one asset. So
its value is an integral of puts over that ratio.

There are two solvers. `lognormal` has the put from Black's formula. `series` needs only the joint
characteristic function φ. It follows the two-dimensional COS method of Ruijter and Oosterlee
(2012), with a full Fourier series in place of the cosines, and in coordinates where the payoff has
one integral in closed form.

Both solvers take the task in `component`, and integrate by `quadrature` along the `boundary`. The
other modules serve the series.
"""
