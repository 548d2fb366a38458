"""The market as a user gives it."""

import dataclasses
import datetime
from typing import Annotated, Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.numerics.arrays import is_traced, standard_promotion
from jaxcos.numerics.pytrees import hash_of_leaves, have_equal_leaves, register_fields
from jaxcos.numerics.types import FloatArray
from jaxcos.term_structure import calendar
from jaxcos.term_structure.curve import Curve
from jaxcos.term_structure.dated import DatedInputs, DatedMarket, EscrowedDividends, SpotDividends
from jaxcos.term_structure.flat import FlatRates

Rate: TypeAlias = Annotated[Any, "a number, an array that broadcasts with the options, or a Curve"]
Payments: TypeAlias = Annotated[Any, "pairs (time, amount), held as an array with a row for each"]
Day: TypeAlias = Annotated[Any, "a date or an ISO string, held as a datetime.date; or None"]

DIVIDEND_MODELS = {"escrowed": EscrowedDividends, "spot": SpotDividends}


@dataclasses.dataclass(frozen=True, eq=False)
class Market:
    """A spot with its rates and dividends. Pass it as `market=` wherever `spot=` is taken.

    A market is an immutable pytree. A gradient by it is a market that holds the risk to the spot,
    to each rate and to each amount. A dividend at an option's maturity, or on one of its dates, is
    paid first. An American can be exercised just before it.

    Attributes:
        spot: The underlying's price today. An array broadcasts with the options.
        rate: The continuously compounded interest rate: a number or a `Curve`.
        dividend: The continuous dividend yield, likewise.
        cash_dividends: Pairs (time, amount) at increasing times above 0. With a `date`, the times
            may be ex-dividend dates. They are held as an array with a row for each, in years.
        dividend_model: Which part of the spot is risky, given cash dividends. With "escrowed" it is
            the spot less the value of the dividends until the option's maturity, so that a European
            price depends on the forward alone. With "spot" it is the whole spot, which drops by
            each amount, though not below 0.
        date: Today, from which `years` counts.

    Raises:
        ValueError: If a concrete number is not valid, times are out of order, or the dividends are
            worth as much as the spot.

    Examples:
        >>> import jaxcos as jc
        >>> market = jc.Market(100.0, 0.06, cash_dividends=[(0.5, 7.0)], dividend_model="spot")
        >>> print(f"{market.forward(1.0):.4f} {jc.price(jc.Black(0.3), 100, 1, market=market):.4f}")
        98.9705 11.1062
    """

    spot: FloatArray
    rate: Rate = 0.0
    dividend: Rate = 0.0
    cash_dividends: Payments = ()
    dividend_model: str = "escrowed"
    date: Day = None

    def forward(self, t: ArrayLike) -> Array:
        """The forward for each time, net of the dividends up to and including that time.

        Args:
            t: Times in years.

        Returns:
            The forwards.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Market(100.0, cash_dividends=[(0.5, 2.0)]).forward([0.25, 0.5]).tolist()
            [100.0, 98.0]
        """
        return jnp.asarray(standard_promotion(self._term_structure().forward)(_checked_time(t)))

    def discount(self, t: ArrayLike) -> Array:
        """The discount factor for each time.

        Args:
            t: Times in years.

        Returns:
            The present value of 1 paid at each time.

        Examples:
            >>> import jaxcos as jc
            >>> print(f"{jc.Market(100.0, rate=0.05).discount(2.0):.4f}")
            0.9048
        """
        return jnp.asarray(standard_promotion(self._term_structure().discount)(_checked_time(t)))

    def years(self, dates: Day) -> FloatArray:
        """The time from `date` to each of some dates, by Actual/365.

        Args:
            dates: A date or an ISO string, a list of them, or NumPy's or pandas's array of them.

        Returns:
            A float for one date, and otherwise a NumPy array.

        Raises:
            ValueError: If the market has no `date`, or one of the dates is before it.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Market(100.0, date="2025-01-06").years(["2025-03-20", "2026-01-06"]).tolist()
            [0.2, 1.0]
        """
        return self._years("dates", dates)

    def replace(self, **changes: object) -> Self:
        """A copy of the market with some fields changed.

        Args:
            **changes: The new values, by the names of their fields.

        Returns:
            A new market. Its times stay as they are in years, even if the `date` changes.

        Examples:
            >>> import jaxcos as jc
            >>> jc.Market(100.0, rate=0.03).replace(spot=105.0).spot
            105.0
        """
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["spot"] = checks.required("spot", self.spot)
        for name in ("rate", "dividend"):
            if isinstance(fields[name], Curve):
                checks.warn_of_cash_as_rate(name, fields[name]._largest_long_rate())
            else:
                checks.warn_of_cash_as_rate(name, fields[name])
                fields[name] = checks.required(name, fields[name])
        if self.date is not None:
            days = calendar.as_days("date", self.date)
            if days.ndim:
                raise ValueError(f"date must be a single date, got {self.date!r}")
            fields["date"] = days.item()
        fields["cash_dividends"] = self._as_rows(self.cash_dividends)
        self._check()

    def __eq__(self, other: object) -> bool:
        return have_equal_leaves(self, other)

    def __hash__(self) -> int:
        return hash_of_leaves(self)

    def _years(self, name: str, dates: Day) -> FloatArray:
        if not isinstance(self.date, datetime.date):
            raise ValueError(f"{name} can be calendar dates only in a market that has a date")
        years = calendar.years_between(self.date, name, dates)
        return years if years.ndim else float(years)

    def _as_rows(self, given: Payments) -> Payments:
        """Cash dividends as an array with a row (time, amount) for each, or () if there is none."""
        if not isinstance(given, Array):
            try:
                pairs = [(time, amount) for time, amount in given]
            except (TypeError, ValueError):
                raise ValueError(
                    "cash_dividends must be a list of pairs (time, amount), as [(0.5, 1.2)], "
                    f"got {given!r:.80}"
                ) from None
            given = [(self._dividend_time(time), amount) for time, amount in pairs]
        return checks.vector("cash_dividends", given) if len(given) else ()

    def _dividend_time(self, when: Day | FloatArray) -> FloatArray:
        """The time in years of a dividend, given as that or as its ex-dividend date."""
        if not calendar.is_date(when):
            return when
        years = self._years("cash_dividends", when)
        if years == 0:
            raise ValueError(
                f"the dividend of {when} is on the market's own date: leave it out, and give the "
                "spot without it"
            )
        return years

    def _check(self) -> None:
        """Raise ValueError for a concrete field that is not valid."""
        if self.dividend_model not in DIVIDEND_MODELS:
            raise ValueError(
                f'dividend_model must be "escrowed" or "spot", got {self.dividend_model!r}'
            )
        shape = np.shape(self.cash_dividends)
        if len(self.cash_dividends) and shape[1:] != (2,):
            raise ValueError(
                f"cash_dividends must have a row (time, amount) for each, got the shape {shape}. "
                "A batch of markets goes through jax.vmap"
            )
        market = self._term_structure()
        for name, value in market.flat._asdict().items():
            checks.ARGUMENTS[name].check(name, value)
        for curve in market.dated.curves:
            curve._check()
        if market.dated.cash is None:
            return
        times, amounts = market.dated.cash
        checks.POSITIVE.check("the times of cash_dividends", times)
        checks.check_increasing("the times of cash_dividends", times)
        checks.NON_NEGATIVE.check("the amounts of cash_dividends", amounts)
        if not any(map(is_traced, jax.tree.leaves(market))):
            market = jax.tree.map(np.asarray, market)
            spot, value = np.broadcast_arrays(market.spot, market.value_of_dividends(0.0, np.inf))
            if np.any(value >= spot):
                worst = np.argmax(value - spot)
                raise ValueError(
                    f"cash_dividends are worth {value.flat[worst]:g}, but must be worth less than "
                    f"the spot, {spot.flat[worst]:g}"
                )

    def _term_structure(self) -> DatedMarket:
        rate, dividend = (x if isinstance(x, Curve) else None for x in (self.rate, self.dividend))
        flat = FlatRates(self.spot, 0.0 if rate else self.rate, 0.0 if dividend else self.dividend)
        cash = None
        if len(self.cash_dividends):
            cash = DIVIDEND_MODELS[self.dividend_model](*self.cash_dividends.T)
        return DatedMarket(flat, DatedInputs(rate, dividend, cash))


register_fields(Market, is_static=lambda name, _: name in ("dividend_model", "date"))


def _checked_time(t: ArrayLike) -> FloatArray:
    time = checks.required("t", t)
    checks.NON_NEGATIVE.check("t", time)
    return time
