"""Prices or Greeks as the columns of one array, so that a contract can add up its legs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxcos import checks
from jaxcos.engine.ladder_greeks import COLUMNS
from jaxcos.methods.base import Method
from jaxcos.models.base import Model
from jaxcos.models.validity import model_is_valid, require_single_model
from jaxcos.numerics.arrays import (
    as_float,
    clip_value,
    constant,
    namespace,
    on_host,
    standard_promotion,
)
from jaxcos.products.calls import nan_where_invalid
from jaxcos.products.inputs import Inputs
from jaxcos.products.results import Greeks, Pricer, PriceWithError


class Book(NamedTuple):
    """Options on a spot, each number in its own shape. Harmless values replace invalid ones."""

    spot: Any
    strike: Any
    maturity: Any
    rate: Any
    dividend: Any
    call: Any
    valid: Any
    shape: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Inputs, *shapes: tuple[int, ...]) -> Self:
        given, valid = {"rate": 0.0, "dividend": 0.0} | inputs.numbers(), np.True_
        for name, value in given.items():
            sound = checks.ARGUMENTS[name].holds(value)
            given[name], valid = as_float(namespace(value).where(sound, value, 1)), valid & sound
        return cls(**given, call=inputs.call, valid=valid, shape=inputs.shape(*shapes))

    @property
    def scale(self) -> Any:
        """Discount × max(F, K), of which a tolerance is a fraction."""
        spot, strike, maturity, rate, dividend = numbers = constant(self[:5])
        xp = namespace(*numbers)
        return xp.maximum(spot * xp.exp(-dividend * maturity), strike * xp.exp(-rate * maturity))


class Sheet(NamedTuple):
    """`columns` has the options' shape and a last axis: the price alone, or all of `COLUMNS`."""

    columns: Any
    range_error: Any = 0.0
    series_error: Any = 0.0
    terms: Any = 0

    def plus(self, weight: Any, other: "Sheet") -> "Sheet":
        xp = namespace(weight, self.columns, other.columns)
        return Sheet(
            self.columns + xp.asarray(weight)[..., None] * other.columns,
            self.range_error + abs(weight) * other.range_error,
            self.series_error + abs(weight) * other.series_error,
            xp.maximum(self.terms, other.terms),
        )

    def unless(self, condition: Any, other: "Sheet") -> "Sheet":
        xp = namespace(condition, self.columns, other.columns)
        columns = xp.where(xp.asarray(condition)[..., None], other.columns, self.columns)
        return Sheet(columns, *(xp.where(condition, other[i], self[i]) for i in (1, 2, 3)))

    def at_least(self, floor: Any) -> "Sheet":
        """With an error that took the price below `floor` clipped away."""
        xp, first = namespace(self.columns, floor), np.arange(self.columns.shape[-1]) == 0
        low = xp.where(first, xp.asarray(floor)[..., None], -np.inf)
        return self._replace(columns=clip_value(self.columns, low, np.inf))

    def known(self, value: Any, delta: Any = 0.0) -> "Sheet":
        """Cash or shares in hand, with the same columns as this."""
        xp, column = namespace(value, delta), np.arange(self.columns.shape[-1])
        value, delta = (xp.asarray(x)[..., None] for x in (value, delta))
        return Sheet(xp.where(column == 0, value, xp.where(column == 1, delta, 0)))

    def payoff(self, book: Book) -> "Sheet":
        """What exercise today would pay."""
        xp = namespace(book.spot, book.strike, book.call)
        side = xp.where(book.call, 1, -1)
        gain = side * (book.spot - book.strike)
        return self.known(xp.where(gain > 0, gain, 0), xp.where(gain > 0, side, 0))

    @classmethod
    def of(cls, priced: PriceWithError, greeks: Greeks | None) -> "Sheet":
        xp, shape = namespace(priced.value), priced.value.shape
        parts = [priced.value[..., None]]
        if greeks is not None:
            named = (xp.zeros_like(priced.value) if x is None else x for x in greeks[1:-1])
            for x in (*named, *jax.tree.leaves(greeks.parameters)):
                parts.append(x.reshape(*shape, int(np.prod(x.shape[len(shape) :]))))
        return cls(xp.concatenate(parts, -1), priced.range_error, priced.series_error, priced.terms)


#: From a model, the inputs, a tolerance and whether Greeks are wanted.
Valuation = Callable[[Model, Inputs, float, bool], tuple[Book, Sheet]]


def pricer_from(valuation: Valuation) -> Pricer:
    @standard_promotion
    def run(model: Model, inputs: Inputs, method: Method, greeks: bool) -> tuple[Any, ...]:
        require_single_model(model)
        tol = method.settings(False, False).absolute
        with np.errstate(all="ignore"):
            book, sheet = valuation(model, inputs, tol, greeks)
            return _judged(model, book, sheet, tol)

    def price(model: Model, inputs: Inputs, method: Method) -> tuple[Any, Any]:
        priced, _, failures = run(model, inputs, method, False)
        return priced.value, failures

    def price_with_error(model: Model, inputs: Inputs, method: Method) -> tuple[Any, Any]:
        priced, _, failures = run(model, inputs, method, False)
        return priced, failures

    def greeks(model: Model, inputs: Inputs, method: Method) -> tuple[Greeks, Any]:
        _, columns, failures = run(model, inputs, method, True)
        return _as_greeks(model, columns), failures

    return Pricer(price, price_with_error, greeks)


def _judged(model: Model, book: Book, sheet: Sheet, tol: float) -> tuple[PriceWithError, Any, Any]:
    sound = np.True_ if on_host(model) else model_is_valid(constant(model))
    xp = namespace(sheet.columns, book.valid, sound)
    valid = xp.broadcast_to(book.valid & sound, book.shape)
    columns = as_float(nan_where_invalid(sheet.columns, valid[..., None], sound))
    known = valid & xp.isfinite(columns[..., 0])
    errors = [as_float(constant(xp.where(known, x, np.nan))) for x in sheet[1:3]]
    error, terms = errors[0] + errors[1], xp.where(valid, sheet.terms, 0).astype("int32")
    converged = error <= tol * book.scale
    priced = PriceWithError(columns[..., 0], error, errors[0], errors[1], converged, terms)
    return priced, columns, (~converged).sum(dtype="int32")


def _as_greeks(model: Model, columns: Any) -> Greeks:
    leaves, tree = jax.tree.flatten(model)
    ends = len(COLUMNS) + np.cumsum([0, *map(np.size, leaves)])
    parameters = [
        columns[..., ends[i] : ends[i + 1]].reshape(columns.shape[:-1] + np.shape(leaf))
        for i, leaf in enumerate(leaves)
    ]
    named: dict[str, Any] = {name: columns[..., i] for i, name in enumerate(COLUMNS)}
    if type(model).shift_vol is Model.shift_vol or model.shift_vol(0.0) is None:
        named |= dict.fromkeys(("vega", "vanna", "volga"))
    return Greeks(**named, parameters=jax.tree.unflatten(tree, parameters))
