"""Numbers that carry their first and second derivatives: the chain rule, for NumPy and JAX alike.

A contract's value is a short formula in its market and in what solvers return. Evaluating that
formula on expansions gives the Greeks with no second formula. JAX's own differentiation cannot do
this job, because it would compile every operation again for each new shape of a concrete call.

Every function here takes plain arrays too, and then returns a plain array.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcos.numerics import elementary
from jaxcos.numerics.arrays import clip_value, namespace, stop_gradient
from jaxcos.numerics.types import BoolArray, FloatArray

Number: TypeAlias = Annotated[Any, "a FloatArray, or an Expansion of one"]


class Variable(NamedTuple):
    """Something that derivatives are taken by."""

    name: str
    number: int = 0  #: Tells apart the variables of one name, such as the spots of two assets.
    second_order: bool = False  #: Second derivatives are kept only among such variables.


#: Derivatives by one variable or by a sorted pair of them. Those that are left out are 0.
Derivatives: TypeAlias = dict[tuple[Variable, ...], FloatArray]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """An array with its derivatives, each of which broadcasts against it."""

    value: FloatArray
    derivatives: Derivatives

    __array_ufunc__ = None  # NumPy then leaves `array * expansion` to the methods below.

    @classmethod
    def of_variable(cls, variable: Variable, value: FloatArray) -> "Expansion":
        return cls(value, {(variable,): 1.0})

    @property
    def has_second_order(self) -> bool:
        """Whether it depends on a variable whose second derivatives are kept."""
        return any(key[0].second_order for key in self.derivatives)

    def __add__(self, other: Number) -> "Expansion":
        return chain(self.value + value_of(other), [self, other], [1.0, 1.0])

    def __sub__(self, other: Number) -> "Expansion":
        return chain(self.value - value_of(other), [self, other], [1.0, -1.0])

    def __rsub__(self, other: Number) -> "Expansion":
        return -self + other

    def __neg__(self) -> "Expansion":
        return chain(-self.value, [self], [-1.0])

    def __mul__(self, other: Number) -> "Expansion":
        factor = value_of(other)
        return chain(self.value * factor, [self, other], [factor, self.value], {(0, 1): 1.0})

    def __truediv__(self, other: Number) -> "Expansion":
        return _quotient(self, other)

    def __rtruediv__(self, other: Number) -> "Expansion":
        return _quotient(other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def chain(
    value: FloatArray,
    arguments: Sequence[Number],
    slopes: Sequence[FloatArray],
    curvatures: Mapping[tuple[int, int], FloatArray] | None = None,
) -> Expansion:
    """The expansion of f(*arguments), given f's value and its partial derivatives there.

    `slopes[i]` is the derivative by argument i. `curvatures[i, j]`, with i ≤ j, is the second
    derivative by arguments i and j, and one that is left out is 0.
    """
    terms = [
        (key, _product(slope, derivative))
        for argument, slope in zip(arguments, slopes, strict=True)
        for key, derivative in derivatives_of(argument).items()
    ]
    for (i, j), curvature in (curvatures or {}).items():
        # The sum runs over ordered pairs of arguments, so two different ones count in both orders.
        for first, second in [(i, j)] if i == j else [(i, j), (j, i)]:
            pairs = itertools.product(_slopes(arguments[first]), _slopes(arguments[second]))
            terms += [
                ((x, y), _product(curvature, _product(by_x, by_y)))
                for (x, by_x), (y, by_y) in pairs
                if x <= y
            ]
    derivatives: Derivatives = {}
    for key, term in terms:
        derivatives[key] = derivatives[key] + term if key in derivatives else term
    return Expansion(value, derivatives)


def value_of(x: Number) -> FloatArray:
    """The array without its expansion. JAX can still differentiate it."""
    return x.value if type(x) is Expansion else x


def frozen(x: Number) -> FloatArray:
    """The array with no derivative of either kind, as an error or a tolerance should be."""
    return stop_gradient(value_of(x))


def derivatives_of(x: Number) -> Derivatives:
    return x.derivatives if type(x) is Expansion else {}


def exp(x: Number) -> Number:
    value = namespace(value_of(x)).exp(value_of(x))
    return chain(value, [x], [value], {(0, 0): value}) if type(x) is Expansion else value


def log_ratio(x: Number, y: Number) -> Number:
    """ln(x/y)."""
    top, bottom = value_of(x), value_of(y)
    if namespace(top, bottom) is np:
        value = np.log(top / bottom)
    else:
        value = elementary.log_ratio(top, bottom)
    if not _any_expansion(x, y):
        return value
    by_top, by_bottom = 1 / top, -1 / bottom
    return chain(value, [x, y], [by_top, by_bottom], {(0, 0): -(by_top**2), (1, 1): by_bottom**2})


def where(condition: BoolArray, chosen: Number, other: Number) -> Number:
    if not _any_expansion(chosen, other):
        return namespace(condition, chosen, other).where(condition, chosen, other)
    first, second = derivatives_of(chosen), derivatives_of(other)
    return Expansion(
        where(condition, value_of(chosen), value_of(other)),
        {key: where(condition, first.get(key, 0), second.get(key, 0)) for key in first | second},
    )


def clip(x: Number, low: Number, high: Number) -> Number:
    """`x` with an error that took it out of bounds clipped away, and its derivatives kept."""
    value = clip_value(value_of(x), value_of(low), value_of(high))
    return Expansion(value, x.derivatives) if type(x) is Expansion else value


def sum_first_axis(x: Number) -> Number:
    return _linear(lambda array: array.sum(axis=0), x)


def cumsum_first_axis(x: Number) -> Number:
    return _linear(lambda array: array.cumsum(axis=0), x)


def _linear(function: Callable[[FloatArray], FloatArray], x: Number) -> Number:
    """A linear function of a whole array, which acts on each derivative in the same way."""
    if type(x) is not Expansion:
        return function(x)
    derivatives = {
        key: function(namespace(derivative).broadcast_to(derivative, x.value.shape))
        for key, derivative in x.derivatives.items()
    }
    return Expansion(function(x.value), derivatives)


def _quotient(x: Number, y: Number) -> Expansion:
    value, inverse = value_of(x) / value_of(y), 1 / value_of(y)
    curvatures = {(0, 1): -(inverse**2), (1, 1): 2 * value * inverse**2}
    return chain(value, [x, y], [inverse, -value * inverse], curvatures)


def _slopes(x: Number) -> Iterable[tuple[Variable, FloatArray]]:
    """The first derivatives by the variables whose second derivatives are kept."""
    return [
        (key[0], derivative)
        for key, derivative in derivatives_of(x).items()
        if len(key) == 1 and key[0].second_order
    ]


def _product(x: FloatArray, y: FloatArray) -> FloatArray:
    """x·y. Most factors are the plain number 1, and skipping those saves a pass over an array."""
    if type(x) is float and x == 1:
        return y
    return x if type(y) is float and y == 1 else x * y


def _any_expansion(x: Number, y: Number) -> bool:
    return type(x) is Expansion or type(y) is Expansion
