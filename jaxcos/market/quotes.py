"""Option quotes as a pytree of flat arrays, one entry per quote."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcos.numerics.arrays import is_traced, standard_promotion
from jaxcos.numerics.black import total_vol

# A NumPy array where the input was concrete, and a JAX array where it was traced.
Column: TypeAlias = Any

FIELDS = (
    *("strike", "maturity", "forward", "discount", "implied_vol"),
    *("price", "call", "bid", "ask", "weight"),
)
_MAY_BE_ZERO = ("bid", "weight")


@jax.tree_util.register_pytree_with_keys_class
class Quotes:
    """European options and their Black implied vols: what a model is calibrated to.

    Each argument has one entry per quote, or is a scalar that holds for all. `maturity` is in
    years. `price`, `bid` and `ask` are present values of the option that `call` names, by default
    the out-of-the-money one. Without `implied_vol`, it is that of `price`, or else of the mid.
    `price`, `bid`, `ask` and `weight` are None where the arguments do not tell them.

    `read_quotes` sets `dropped` ({reason: count}) and `notes` (what it assumed). They are no part
    of the pytree, so that any two days stack and share one compiled program.

    >>> quotes = Quotes(strike=[90, 110], maturity=0.5, forward=100, implied_vol=[0.25, 0.18])
    >>> len(quotes), quotes.call.tolist()
    (2, [False, True])
    """

    strike: Column
    maturity: Column
    forward: Column
    discount: Column
    implied_vol: Column
    price: Column | None
    call: Column
    bid: Column | None
    ask: Column | None
    weight: Column | None
    dropped: Mapping[str, int]
    notes: tuple[str, ...]

    def __init__(
        self,
        *,
        strike: Any,
        maturity: Any,
        forward: Any,
        discount: Any = 1.0,
        implied_vol: Any = None,
        price: Any = None,
        call: Any = None,
        bid: Any = None,
        ask: Any = None,
        weight: Any = None,
    ) -> None:
        if (bid is None) != (ask is None):
            raise ValueError("bid and ask go together: give both or neither")
        if implied_vol is None and price is None and bid is None:
            raise ValueError("Quotes needs implied_vol, price, or bid and ask")
        optional = (implied_vol, price, call, bid, ask, weight)
        given = dict(zip(FIELDS[:4], (strike, maturity, forward, discount), strict=True))
        given |= {n: v for n, v in zip(FIELDS[4:], optional, strict=True) if v is not None}
        columns = _broadcast({name: _as_column(name, value) for name, value in given.items()})
        columns.setdefault("call", columns["strike"] >= columns["forward"])
        if bid is not None:
            _require("bid", columns["bid"], columns["bid"] <= columns["ask"], "at most ask")
        if implied_vol is None:
            if price is None:
                columns["price"] = (columns["bid"] + columns["ask"]) / 2
            columns["implied_vol"] = vol = black_vol(columns)
            _require("price", columns["price"], vol > 0, "inside the no-arbitrage bounds")
        for column in columns.values():
            if isinstance(column, np.ndarray):
                column.setflags(write=False)
        vars(self).update({name: columns.get(name) for name in FIELDS}, dropped={}, notes=())

    def replace(self, **changes: Any) -> Self:
        """A copy with some arrays changed, and with prices and vols still in agreement.

        A new `implied_vol` discards `price`. Otherwise prices stand and vols follow them.
        """
        fields = {name: getattr(self, name) for name in FIELDS}
        new = {name for name, value in changes.items() if value is not None} - {"weight"}
        if "implied_vol" in new:
            fields["price"] = None
        elif "price" in new or (new and self.price is not None):
            fields["implied_vol"] = None
            if new & {"bid", "ask"}:
                fields["price"] = None
        return with_report(type(self)(**fields | changes), self.dropped, self.notes)

    def select(self, which: Any) -> Self:
        """The quotes that a boolean mask, an array of positions or a slice picks."""
        picked = jax.tree.map(lambda column: column[which], self)
        quotes = type(self)(**{name: getattr(picked, name) for name in FIELDS})
        return with_report(quotes, self.dropped, self.notes)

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

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        # JAX fills pytrees with stacks, gradients and placeholders, which must pass unchecked.
        quotes = object.__new__(cls)
        vars(quotes).update(zip(FIELDS, children, strict=True), dropped={}, notes=())
        return quotes


def with_report(quotes: Any, dropped: Mapping[str, int], notes: tuple[str, ...]) -> Any:
    """Attach the reader's report to quotes that were just made."""
    vars(quotes).update(dropped=dict(dropped), notes=notes)
    return quotes


@standard_promotion
def black_vol(columns: Mapping[str, Column] | np.recarray) -> Column:
    """The implied vol of each `price`, or NaN. Concrete columns are inverted in NumPy."""
    names = ("price", "strike", "maturity", "forward", "discount", "call")
    price, strike, maturity, forward, discount, call = (columns[name] for name in names)
    xp: Any = jnp if any(is_traced(columns[name]) for name in names) else np
    intrinsic = xp.where(call, forward - strike, strike - forward)
    in_the_money = call != (strike >= forward)
    otm = (price / discount - xp.where(in_the_money, intrinsic, 0.0)) / forward
    z = xp.log(strike / forward)
    return xp.asarray(total_vol(otm, z)) / xp.sqrt(maturity)


def _as_column(name: str, value: Any) -> Column:
    """One argument as a checked array of at most one dimension."""
    if any(map(is_traced, value if isinstance(value, list | tuple) else [value])):
        column: Column = jnp.asarray(value, dtype=bool if name == "call" else float)
    else:
        try:
            if np.asarray(value).dtype.kind in "mMc" or value is None:
                raise TypeError  # NumPy would turn dates and durations into counts of ticks.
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


def _broadcast(columns: Mapping[str, Column]) -> dict[str, Column]:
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


def _require(name: str, column: Column, holds: Column, condition: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        index = int(np.argmin(holds))
        where = f" at position {index}" if np.ndim(column) else ""
        raise ValueError(f"{name} must be {condition}, but is {np.ravel(column)[index]}{where}")
