"""Option quotes as a pytree of flat arrays, one entry per quote."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcos.numerics.arrays import is_traced, standard_promotion
from jaxcos.numerics.black import total_vol
from jaxcos.numerics.types import AnyArray, BoolArray, FloatArray, IntArray, Namespace
from jaxcos.term_structure import Curve, Market

_REQUIRED_FIELDS = ("strike", "maturity", "forward", "discount")
# The leaves of the pytree, in their order.
FIELDS = (*_REQUIRED_FIELDS, "implied_vol", "price", "call", "bid", "ask", "weight")
_MAY_BE_ZERO = ("bid", "weight")


class Snapshot(NamedTuple):
    """What a file says of the market as a whole. Pickles name it, so new fields need defaults."""

    date: datetime.date | None
    # If maturities are exact intervals and not whole days, their start, in the expiries' zone.
    time: datetime.datetime | None = None
    spot: float | None = None


@jax.tree_util.register_pytree_with_keys_class
class Quotes:
    """European options and their Black implied vols: what a model is calibrated to.

    Each argument is a flat array with one entry per quote, or a scalar that holds for all quotes.
    At least one of `implied_vol`, `price`, and `bid` with `ask` is needed. Each argument becomes an
    attribute of the same name: a read-only NumPy array, or a JAX array if the argument was traced.
    `len(quotes)` is the number of quotes.

    `Quotes` is an immutable pytree, so it passes through `jit`, `vmap` and `grad`. `dropped` and
    `notes` are not part of the pytree, so that two days with equally many quotes can be stacked
    and share one compiled program.

    Args:
        strike: The strikes, in the currency of the forward.
        maturity: The times to expiry, in years.
        forward: The forward of the underlying for each quote's expiry.
        discount: The discount factor to each quote's expiry.
        implied_vol: Black vols, as decimals. By default they are implied from `price`.
        price: Present values. Without `implied_vol`, the default is the mid of `bid` and `ask`.
        call: True where `price`, `bid` and `ask` are a call's, and False where they are a put's.
            By default they are those of the option that is out of the money.
        bid: Bids, as present values.
        ask: Asks, as present values.
        weight: Each quote's weight in a fit. By default all quotes count alike.

    Attributes:
        strike: The strikes.
        maturity: The times to expiry, in years.
        forward: The forwards.
        discount: The discount factors.
        implied_vol: The Black vols.
        price: The prices, or None if `implied_vol` was given without them.
        call: Whether each quote is of a call.
        bid: The bids, or None.
        ask: The asks, or None.
        weight: The weights, or None.
        dropped: How many quotes `read_quotes` left out, as {reason: count}.
        notes: What `read_quotes` assumed, in sentences.

    Raises:
        ValueError: If the arguments differ in length, a value is not finite and positive (a bid or
            a weight may be zero), a bid exceeds its ask, or a price that is to give a vol lies
            outside the no-arbitrage bounds. Traced values are not checked.

    Examples:
        >>> quotes = Quotes(strike=[90, 110], maturity=0.5, forward=100, implied_vol=[0.25, 0.18])
        >>> len(quotes), quotes.call.tolist()
        (2, [False, True])
        >>> Quotes(strike=100, maturity=1, forward=100, price=7.9656).implied_vol.round(4).tolist()
        [0.2]
    """

    strike: FloatArray
    maturity: FloatArray
    forward: FloatArray
    discount: FloatArray
    implied_vol: FloatArray
    price: FloatArray | None
    call: BoolArray
    bid: FloatArray | None
    ask: FloatArray | None
    weight: FloatArray | None
    dropped: Mapping[str, int]
    notes: tuple[str, ...]
    # Only the reader sets it. The class's default also serves pickles that were made without it.
    _snapshot: Snapshot | None = None

    def __init__(
        self,
        *,
        strike: FloatArray,
        maturity: FloatArray,
        forward: FloatArray,
        discount: FloatArray = 1.0,
        implied_vol: FloatArray | None = None,
        price: FloatArray | None = None,
        call: BoolArray | None = None,
        bid: FloatArray | None = None,
        ask: FloatArray | None = None,
        weight: FloatArray | None = None,
    ) -> None:
        if (bid is None) != (ask is None):
            raise ValueError("bid and ask go together: give both or neither")
        if implied_vol is None and price is None and bid is None:
            raise ValueError("Quotes needs implied_vol, price, or bid and ask")
        arguments = {
            "strike": strike,
            "maturity": maturity,
            "forward": forward,
            "discount": discount,
            "implied_vol": implied_vol,
            "price": price,
            "call": call,
            "bid": bid,
            "ask": ask,
            "weight": weight,
        }
        given = {
            name: _as_column(name, value)
            for name, value in arguments.items()
            if value is not None or name in _REQUIRED_FIELDS
        }
        columns = _broadcast(given)
        columns.setdefault("call", columns["strike"] >= columns["forward"])
        if bid is not None:
            _require("bid", columns["bid"], columns["bid"] <= columns["ask"], "at most ask")
        if implied_vol is None:
            if price is None:
                columns["price"] = (columns["bid"] + columns["ask"]) / 2
            vol = black_vol(columns)
            columns["implied_vol"] = vol
            _require("price", columns["price"], vol > 0, "inside the no-arbitrage bounds")
        for column in columns.values():
            if isinstance(column, np.ndarray):
                column.setflags(write=False)
        vars(self).update({name: columns.get(name) for name in FIELDS}, dropped={}, notes=())

    @property
    def market(self) -> Market | None:
        """The market whose forwards and discount factors are those of each expiry.

        Its spot and date are the file's. Without a spot it has the first forward. It is None if
        the maturities, forwards or discount factors are traced, or are a stack of several days'.

        Examples:
            >>> quotes = Quotes(strike=100, maturity=[1, 2], forward=[101, 103], implied_vol=0.2)
            >>> quotes.market.spot, quotes.market.forward([1.0, 2.0]).round(9).tolist()
            (101.0, [101.0, 103.0])
        """
        columns = self.maturity, self.forward, self.discount
        if any(is_traced(column) or np.ndim(column) != 1 for column in columns):
            return None
        maturity, *levels = (np.asarray(column, float) for column in columns)
        times = np.unique(maturity)
        forward, discount = (medians_by(maturity, level) for level in levels)
        date, _, spot = self._snapshot or Snapshot(None)
        spot = spot or forward[0]
        rates = np.log(1 / discount) / times
        yields = rates - np.log(forward / spot) / times
        return Market(spot, Curve(times, rates), Curve(times, yields), date=date)

    def replace(self, **changes: AnyArray | None) -> Self:
        """A copy with some arrays changed, and with prices and vols still in agreement.

        A new `implied_vol` discards `price`. After any other change the prices are kept, or
        recomputed as the mid of a new `bid` or `ask`, and the vols are implied from them again.
        Quotes without prices keep their vols.

        Args:
            **changes: New values for any arguments of `Quotes`. None removes an optional array.

        Returns:
            New quotes, with the same `dropped` and `notes`.

        Examples:
            >>> quotes = Quotes(strike=100, maturity=1, forward=100, price=7.9656)
            >>> quotes.replace(maturity=4).implied_vol.round(4).tolist()
            [0.1]
            >>> quotes.replace(implied_vol=0.3).price is None
            True
        """
        fields = {name: getattr(self, name) for name in FIELDS}
        changed = {name for name, value in changes.items() if value is not None} - {"weight"}
        if "implied_vol" in changed:
            fields["price"] = None
        elif "price" in changed or (changed and self.price is not None):
            fields["implied_vol"] = None
            if changed & {"bid", "ask"}:
                fields["price"] = None
        quotes = type(self)(**fields | changes)
        return with_report(quotes, self.dropped, self.notes, self._snapshot)

    def select(self, which: BoolArray | IntArray | slice) -> Self:
        """A subset of the quotes.

        Args:
            which: A boolean mask, an array of positions or a slice.

        Returns:
            The selected quotes, with the same `dropped` and `notes`.

        Raises:
            ValueError: If no quote is selected.

        Examples:
            >>> quotes = Quotes(strike=[90, 100, 110], maturity=0.5, forward=100, implied_vol=0.2)
            >>> quotes.select(quotes.strike > 95).strike.tolist()
            [100.0, 110.0]
        """
        picked = jax.tree.map(lambda column: column[which], self)
        quotes = type(self)(**{name: getattr(picked, name) for name in FIELDS})
        return with_report(quotes, self.dropped, self.notes, self._snapshot)

    def __len__(self) -> int:
        return np.shape(self.strike)[-1]

    def __repr__(self) -> str:
        if isinstance(self.maturity, np.ndarray) and self.maturity.ndim == 1:
            expiries = np.unique(self.maturity).size
            dropped = f", dropped={self.dropped}" if self.dropped else ""
            return f"Quotes({len(self)} quotes, {expiries} expiries{dropped})"
        return f"Quotes({', '.join(f'{name}={getattr(self, name)!r}' for name in FIELDS)})"

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"quotes are immutable: use replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError("quotes are immutable")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, AnyArray | None]], None]:
        """Each array with its name as a key, for JAX's pytree protocol."""
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[AnyArray | None]) -> Self:
        """Quotes from their arrays, for JAX's pytree protocol."""
        # JAX fills pytrees with stacks, gradients and placeholders, which must pass unchecked.
        quotes = object.__new__(cls)
        vars(quotes).update(zip(FIELDS, children, strict=True), dropped={}, notes=())
        return quotes


_Quotes = TypeVar("_Quotes", bound=Quotes)


def with_report(
    quotes: _Quotes,
    dropped: Mapping[str, int],
    notes: tuple[str, ...],
    snapshot: Snapshot | None = None,
) -> _Quotes:
    """Sets `dropped`, `notes` and any `snapshot` in place, so `quotes` must not yet be shared."""
    vars(quotes).update(dropped=dict(dropped), notes=notes)
    if snapshot:
        vars(quotes).update(_snapshot=snapshot)
    return quotes


def medians_by(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The median of the values that share each key, in the order of the keys."""
    order = np.lexsort((values, keys))
    _, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    return (values[order[first + (count - 1) // 2]] + values[order[first + count // 2]]) / 2


def years_to(quotes: Quotes, day: datetime.date) -> float:
    """The time of an event on that day, by the day count of `quotes.maturity`.

    An option that expires on the day has at least this maturity, and an earlier one has less. It is
    0 on the quote date. Raises ValueError if the quotes have no date or the day is before it.
    """
    snapshot = quotes._snapshot
    day = day.date() if isinstance(day, datetime.datetime) else day
    if snapshot is None or snapshot.date is None:
        raise ValueError(
            f"the quotes have no date from which to count to {day}: pass quote_date= "
            "(--quote-date) when they are read, or give the time in years"
        )
    if day < snapshot.date:
        raise ValueError(f"{day} is before the quote date, {snapshot.date}")
    if snapshot.time:
        midnight = datetime.datetime.combine(day, datetime.time(), snapshot.time.tzinfo)
        # Python ignores summer time between two times of one zone, so one is converted first.
        interval = midnight.astimezone(datetime.UTC) - snapshot.time
        return max(interval / datetime.timedelta(days=1) / 365, 0.0)
    days = (day - snapshot.date).days
    # A file's own maturities may be rounded down, as 0.2027 is for 74 days.
    maturity = np.empty(0) if is_traced(quotes.maturity) else np.asarray(quotes.maturity)
    return float(np.min(maturity[np.round(maturity * 365) == days], initial=days / 365))


@standard_promotion
def black_vol(columns: Mapping[str, AnyArray] | np.recarray) -> FloatArray:
    """The Black vol of each `price`, or NaN for a price outside the no-arbitrage bounds.

    Concrete columns are inverted in NumPy, which compiles nothing and keeps float64.
    """
    names = ("price", "strike", "maturity", "forward", "discount", "call")
    price, strike, maturity, forward, discount, call = (columns[name] for name in names)
    xp: Namespace = jnp if any(is_traced(columns[name]) for name in names) else np
    intrinsic = xp.where(call, forward - strike, strike - forward)
    in_the_money = call != (strike >= forward)
    # By put–call parity, the time value is the price of the strike's out-of-the-money option.
    time_value = price / discount - xp.where(in_the_money, intrinsic, 0.0)
    relative_time_value = time_value / forward
    log_moneyness = xp.log(strike / forward)
    return xp.asarray(total_vol(relative_time_value, log_moneyness)) / xp.sqrt(maturity)


def _as_column(name: str, value: AnyArray) -> AnyArray:
    """One argument as a checked array of at most one dimension."""
    if any(map(is_traced, value if isinstance(value, list | tuple) else [value])):
        column: AnyArray = jnp.asarray(value, dtype=bool if name == "call" else float)
    else:
        try:
            # NumPy would silently turn durations (m) and dates (M) into counts of their unit, drop
            # the imaginary part of complex numbers (c), and turn None into NaN.
            if np.asarray(value).dtype.kind in "mMc" or value is None:
                raise TypeError
            column = np.array(value, dtype=float)
        except (TypeError, ValueError):
            kind = "booleans" if name == "call" else "real numbers"
            raise ValueError(f"{name} must hold {kind}, not {value!r:.80}") from None
        if name == "call":
            _require(name, column, (column == 0) | (column == 1), "True or False")
            column = column.astype(bool)
        elif name in _MAY_BE_ZERO:
            _require(name, column, np.isfinite(column) & (column >= 0), "finite and not negative")
        else:
            _require(name, column, np.isfinite(column) & (column > 0), "finite and positive")
    if column.ndim > 1:
        raise ValueError(
            f"{name} must be flat, one entry per quote, but has shape {column.shape}: ravel a "
            "grid, or stack several days' Quotes with jax.tree.map"
        )
    return column


def _broadcast(columns: Mapping[str, AnyArray]) -> dict[str, AnyArray]:
    """The columns at one common length, with scalars repeated."""
    lengths = {name: column.size for name, column in columns.items() if column.size != 1}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"each argument needs one entry per quote, but {listed}")
    size = next(iter(lengths.values()), 1)
    if size == 0:
        raise ValueError(f"there are no quotes: {next(iter(lengths))} is empty")
    return {
        name: jnp.broadcast_to(column, (size,)) if is_traced(column) else np.full(size, column)
        for name, column in columns.items()
    }


def _require(name: str, column: AnyArray, holds: BoolArray, condition: str) -> None:
    """Raises for the first entry at which `holds` is false. Traced values cannot be checked."""
    if not is_traced(holds) and not np.all(holds):
        index = int(np.argmin(holds))
        where = f" at position {index}" if np.ndim(column) else ""
        raise ValueError(f"{name} must be {condition}, but is {np.ravel(column)[index]}{where}")
