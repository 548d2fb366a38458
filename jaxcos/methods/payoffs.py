"""The European payoffs that the methods value: the put, the digital put and the density.

Here y = ln(F_T/F_0) is the log return, z = ln(K/F) is the log-strike, and x = y − z. A payoff on a
unit forward is e^(growth·z) f(x), with f = 0 for x > 0. Its value is the inverse Laplace transform

    1/(2πi) ∫ E[e^(wy)] e^((growth − w)z) transform(−w) dw,    transform(p) = ∫ f(x) e^(px) dx,

along a line with Re w < 0. The same integral with Re w > 1 is the value less its intrinsic part:
for the put, that is the call. The methods return the first where z < 0 and the second where z ≥ 0.
This is the out-of-the-money value, which loses no digits to the intrinsic part.
"""

import abc
import dataclasses
import inspect
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcos.methods import improved
from jaxcos.methods.characteristic import Phi
from jaxcos.numerics import elementary as el
from jaxcos.numerics.trigonometric import Summation
from jaxcos.numerics.types import FloatArray


class WaveletSums(NamedTuple):
    """The sums over frequencies u that SWIFT makes a value from, with p = iu and a range from a.

    Each is an antiderivative of the wavelet expansion of the density, weighted by a transform.
    """

    at_z: Array  #: With the weight `transform(p)`, at y = z.
    at_a: Array  #: With the weight `transform(p)`, at y = a.
    step: Array  #: With the weight that `Payoff.swift_step` gives, at y = a.


class Payoff(abc.ABC):
    """A European payoff. Write a new one as a frozen dataclass that derives from this class.

    It must give `growth`, `decay` and the abstract methods, which serve `AdaptiveCOS`, `COS` and
    `LordKahl`. `ClassicCOS` and `SWIFT` raise an error unless it gives their members too.

    The error bounds assume that |f| ≤ 1, or that f is a unit mass at 0 as the density's is, and
    that `transform(−w)` has no poles but simple ones at w = 0 and w = 1.
    """

    #: The power of the strike that scales the payoff: 1 for a put, and 0 for a probability.
    growth: ClassVar[int]
    #: The power of the frequency by which the transform falls: 2 for a payoff with a kink, 1 for
    #: one with a jump, and 0 for the density.
    decay: ClassVar[int]

    def __init_subclass__(cls) -> None:
        # The members of a payoff must all describe one function. A subclass that overrode some of
        # them would be valued as its parent by the methods that use the others.
        for base in cls.__bases__:
            if issubclass(base, Payoff) and not inspect.isabstract(base):
                raise TypeError(
                    f"{cls.__name__} would inherit the formulas of {base.__name__}: derive it "
                    "from Payoff instead"
                )

    @abc.abstractmethod
    def transform(self, p: Array) -> Array:
        """∫ f(x) e^(px) dx, for complex p."""

    @abc.abstractmethod
    def intrinsic(self, phi: Phi, z: Array) -> FloatArray:
        """The value less the out-of-the-money value where z ≥ 0: the residues of both poles.

        Write it with `phi.at_zero` for E[1] and `phi.at_minus_i` for E[e^y], and then it gives
        its own derivatives too.
        """

    @abc.abstractmethod
    def residue(self, phi: Phi, z: Array) -> Array:
        """The out-of-the-money value less the integral along a contour between the two poles.

        That comes from the pole at w = 0 where z < 0, and from the pole at w = 1 elsewhere.
        """

    @abc.abstractmethod
    def cos_formula(
        self, phi: Phi, a: Array, b: Array, N: Array, summation: Summation
    ) -> improved.Formula:
        """The value as a function of z, by the improved COS formula with N terms on [a, b]."""

    def classic_coefficients(self, k: Array, p: Array, a: Array) -> tuple[Array, FloatArray]:
        """For `ClassicCOS`: 2∫ f(x) cos ηₖ(x − a) dx from a to 0, with p = iηₖ, and ∫ f(x) dx.

        The first must be finite where k = 0, but is not used there.
        """
        raise NotImplementedError(f"{self!r} has no classic_coefficients, which ClassicCOS needs")

    def swift_step(self, term: Array, p: Array) -> Array:
        """For `SWIFT`: the terms of `WaveletSums.step`, from terms weighted by `transform(p)`.

        SWIFT cuts the payoff off below y = a, and this series accounts for the jump there.
        """
        raise NotImplementedError(f"{self!r} has no swift_step, which SWIFT needs")

    def swift_value(self, sums: WaveletSums, a: Array, z: Array) -> Array:
        """For `SWIFT`: the integral of the payoff against the density, from a to z."""
        raise NotImplementedError(f"{self!r} has no swift_value, which SWIFT needs")

    def unit(self, z: Array, value: Array) -> Array:
        """What an absolute tolerance is a multiple of: max(F, K) for a put, and 1 for a digital."""
        # The put's COS formula has e^z too, so in this form the compiler computes it only once.
        return jnp.maximum(jnp.exp(self.growth * z), 1)

    @property
    def extra_decay(self) -> int:
        """The power of the frequency by which the transform falls faster than a digital's."""
        return max(self.decay - 1, 0)

    def log_excess(self, w: Array) -> FloatArray:
        """The logarithm of the factor by which a digital's bounds must be raised for this payoff.

        A transform that does not decay is |w| times a digital's. Other payoffs need no factor.
        """
        return el.log(1 + jnp.abs(w.real) + jnp.abs(w.imag)) if self.decay == 0 else 0.0

    def log_squared_denominator(self, w: Array) -> Array:
        """ln D², for a D such that |transform(−w)| ≤ e^log_excess(w)/D. Contours are chosen by it.

        A payoff may override this with a form that needs no complex division.
        """
        return -el.log(el.abs_squared(self.transform(-w)))


@dataclasses.dataclass(frozen=True)
class Put(Payoff):
    """max(K − F_T, 0), for which f(x) = 1 − eˣ."""

    growth: ClassVar[int] = 1
    decay: ClassVar[int] = 2

    def transform(self, p: Array) -> Array:
        return el.reciprocal(p * (p + 1))

    def log_squared_denominator(self, w: Array) -> Array:
        return el.log(el.abs_squared(w)) + el.log(el.abs_squared(w - 1))

    def intrinsic(self, phi: Phi, z: Array) -> FloatArray:
        # This is eᶻE[1] − E[e^y], in a form that keeps its digits near the money.
        return phi.at_zero * el.real_expm1(z) + (phi.at_zero - phi.at_minus_i)

    def residue(self, phi: Phi, z: Array) -> Array:
        return jnp.where(z < 0, jnp.exp(z) * phi.at_zero, phi.at_minus_i)

    def cos_formula(
        self, phi: Phi, a: Array, b: Array, N: Array, summation: Summation
    ) -> improved.Formula:
        return improved.put(phi, a, b, N, summation)

    def classic_coefficients(self, k: Array, p: Array, a: Array) -> tuple[Array, FloatArray]:
        ends = el.exp(-p * a) - jnp.exp(a)
        return 2 * (ends * self.transform(jnp.where(k > 0, p, 1))).real, jnp.expm1(a) - a

    def swift_step(self, term: Array, p: Array) -> Array:
        return term * (1 + p)

    def swift_value(self, sums: WaveletSums, a: Array, z: Array) -> Array:
        return jnp.exp(z) * (sums.at_z - sums.step) + jnp.exp(a) * (sums.step - sums.at_a)


@dataclasses.dataclass(frozen=True)
class Digital(Payoff):
    """1 if F_T < K, for which f(x) = 1. Where z ≥ 0 its out-of-the-money value is −P(y > z)."""

    growth: ClassVar[int] = 0
    decay: ClassVar[int] = 1

    def transform(self, p: Array) -> Array:
        return el.reciprocal(p)

    def log_squared_denominator(self, w: Array) -> Array:
        return el.log(el.abs_squared(w))

    def intrinsic(self, phi: Phi, z: Array) -> FloatArray:
        return phi.at_zero

    def residue(self, phi: Phi, z: Array) -> Array:
        return jnp.where(z < 0, phi.at_zero, jnp.zeros_like(z))

    def cos_formula(
        self, phi: Phi, a: Array, b: Array, N: Array, summation: Summation
    ) -> improved.Formula:
        return improved.digital(phi, a, b, N, summation)

    def classic_coefficients(self, k: Array, p: Array, a: Array) -> tuple[Array, FloatArray]:
        return 2 * (el.exp(-p * a) * self.transform(jnp.where(k > 0, p, 1))).real, -a

    def swift_step(self, term: Array, p: Array) -> Array:
        return term

    def swift_value(self, sums: WaveletSums, a: Array, z: Array) -> Array:
        return sums.at_z - sums.step


@dataclasses.dataclass(frozen=True)
class Density(Payoff):
    """The density of y at z, for which f is a unit mass at 0. Its transform has no poles."""

    growth: ClassVar[int] = 0
    decay: ClassVar[int] = 0

    def transform(self, p: Array) -> Array:
        return jnp.ones_like(p)

    def log_squared_denominator(self, w: Array) -> Array:
        # This is the digital's, which `log_excess` makes up for.
        return el.log(el.abs_squared(w))

    def intrinsic(self, phi: Phi, z: Array) -> FloatArray:
        return 0.0

    def residue(self, phi: Phi, z: Array) -> Array:
        return jnp.zeros_like(z)

    def cos_formula(
        self, phi: Phi, a: Array, b: Array, N: Array, summation: Summation
    ) -> improved.Formula:
        return improved.density(phi, a, b, N, summation)

    def classic_coefficients(self, k: Array, p: Array, a: Array) -> tuple[Array, FloatArray]:
        return 2 * el.exp(-p * a).real, 1.0

    def swift_step(self, term: Array, p: Array) -> Array:
        return term

    def swift_value(self, sums: WaveletSums, a: Array, z: Array) -> Array:
        return sums.at_z

    def unit(self, z: Array, value: Array) -> Array:
        """max(1, density), since a density has no upper bound."""
        return jnp.maximum(jnp.abs(value), 1)


PUT = Put()
DIGITAL = Digital()
DENSITY = Density()
