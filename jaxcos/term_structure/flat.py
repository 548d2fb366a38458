"""What contracts and solvers ask of a market, and the two markets that have no dates."""

from typing import NamedTuple, Protocol, Self

from jaxcos.numerics.expansion import Number, exp


class TermStructure(Protocol):
    """A market that has a spot, and so a forward for every time. It is a pytree."""

    @property
    def spot(self) -> Number: ...

    @property
    def is_flat(self) -> bool:
        """Whether the rates are constant, so that a solver can treat equal steps alike."""

    def forward(self, time: Number) -> Number: ...

    def discount(self, time: Number) -> Number: ...

    def log_growth(self, start: Number, end: Number) -> Number:
        """ln(forward(end)/forward(start)), without the rounding that a short step would magnify.

        Cash dividends are left out, since they are no multiple of the spot.
        """

    def log_discount(self, start: Number, end: Number) -> Number:
        """ln(discount(end)/discount(start)), likewise."""

    def per_unit_spot(self) -> "TermStructure":
        """The market with the same rates and a spot of 1."""

    def after(self, elapsed: Number) -> "TermStructure":
        """The market once some time has passed with the spot unchanged, which defines theta."""


class FlatRates(NamedTuple):
    """A spot with a constant interest rate and dividend yield, both continuously compounded."""

    spot: Number
    rate: Number
    dividend: Number

    @property
    def is_flat(self) -> bool:
        return True

    def forward(self, time: Number) -> Number:
        return self.spot * exp((self.rate - self.dividend) * time)

    def discount(self, time: Number) -> Number:
        return exp(-self.rate * time)

    def log_growth(self, start: Number, end: Number) -> Number:
        return (self.rate - self.dividend) * (end - start)

    def log_discount(self, start: Number, end: Number) -> Number:
        return -self.rate * (end - start)

    def per_unit_spot(self) -> Self:
        return self._replace(spot=1.0)

    def after(self, elapsed: Number) -> Self:
        return self


class GivenForward(NamedTuple):
    """Each option's forward and discount factor at its own maturity, which is all that is known.

    It serves only contracts that ask about no other time.
    """

    at_maturity: Number
    discount_factor: Number

    def forward(self, time: Number) -> Number:
        return self.at_maturity

    def discount(self, time: Number) -> Number:
        return self.discount_factor

    def after(self, elapsed: Number) -> Self:
        return self
