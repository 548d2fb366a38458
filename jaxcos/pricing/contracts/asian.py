"""Asian options. Of their N fixings, n are still to come, at the times tᵢ."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcos.methods.asian.solver import Averaging
from jaxcos.methods.base import Method
from jaxcos.methods.closed_form import ClosedForm, ClosedFormTask
from jaxcos.models.base import Model
from jaxcos.models.derived import Fixings, GeometricMean, geometric_mean
from jaxcos.models.dynamics import has_one_variance
from jaxcos.numerics import expansion
from jaxcos.numerics.arrays import as_float, epsilon, on_host
from jaxcos.numerics.expansion import Number, frozen, value_of, where
from jaxcos.numerics.types import BoolArray, FloatArray
from jaxcos.pricing.contracts.common import tolerance_unit, tolerance_unit_of
from jaxcos.pricing.contracts.european import ForwardOptions, value_on_forwards
from jaxcos.pricing.contracts.paths import solve_path
from jaxcos.pricing.options import OptionBatch
from jaxcos.pricing.tolerance import tolerance_of
from jaxcos.pricing.valuation import Valuation, solved
from jaxcos.products.asian import Asian
from jaxcos.products.contract import Count
from jaxcos.products.dates import count_of

# Concrete dates are padded to one of these lengths, so that new ones compile nothing. Loops stop at
# the last true date, so the padding costs only its transfer.
_PADDED_DATES = tuple(4096 * 16**k for k in range(5))
# The recursion gets this share of the tolerance, and the rest is left for rounding in the parity.
_RECURSION_SHARE = 0.9


def value_geometric(model: Model, options: OptionBatch, method: Method) -> Valuation:
    """A European option on the geometric mean G, whose forward is E[G].

    With y(t) = ln(F(t)/F(0)), ln G = (Σ ln past + Σ ln forward(tᵢ) + Σ y(tᵢ))/N. The last sum has a
    law that the model gives.
    """
    asian, spot = _terms(options), options.market.spot
    law, time_unit = _law_of_geometric_mean(model, options)
    task = ClosedFormTask(time_unit, np.zeros(np.shape(time_unit)))
    log_mean = solved([ClosedForm(_log_mean)], law, task, options.with_greeks).value

    # Each fixing is taken relative to the spot, where the logarithms are small and round least.
    past = _along_new_axis(asian.past, options)
    market = options.market.after(options.elapsed)
    of_past = expansion.sum_first_axis(expansion.log_ratio(past, spot))
    times = _times_to_fixings(options)
    has_dividends = options.has_dividends and count_of(asian.dates) > 0
    if has_dividends:
        of_coming = expansion.sum_first_axis(expansion.log_ratio(market.forward(times), spot))
    else:
        of_coming = expansion.sum_first_axis(market.log_growth(0.0, times))
    mean = spot * expansion.exp((of_past + of_coming) / _fixing_count(asian) + log_mean)
    european = ForwardOptions.of(options)._replace(forward=mean, maturity=time_unit)
    if has_dividends:
        return _value_with_escrow(law, european, log_mean, options, method)
    return value_on_forwards(law, european, method)


def _value_with_escrow(
    law: GeometricMean,
    european: ForwardOptions,
    log_mean: Number,
    options: OptionBatch,
    method: Method,
) -> Valuation:
    """An approximation for fixings of which a share εᵢ is escrow, with its error stated.

    The logarithm of such a fixing is no sum of increments, so the mean has no φ. It is taken to be
    a constant plus a multiple of the mean without dividends. Both follow from the εᵢ to the first
    order, as if y were a Brownian motion. That is exact if no fixing has an escrow, or if there is
    only one, past ones included.
    """
    times = _times_to_fixings(options)
    escrowed = 1 - options.less_escrow().forward(times) / options.forward(times)
    coming = count_of(_terms(options).dates)
    later_fixings = _along_new_axis(as_float(np.arange(coming)[::-1]), options)
    # This is the covariance of y(tᵢ) with the mean of them all.
    covariance = (expansion.cumsum_first_axis(times) + times * later_fixings) / coming

    def weighted_share(weights: Number) -> Number:
        total = expansion.sum_first_axis(weights)
        return expansion.sum_first_axis(escrowed * weights) / where(value_of(total) > 0, total, 1.0)

    # The escrow lowers the variance among the fixings, which is what makes `log_mean` negative.
    # The weights are the covariances of y(tᵢ) with its deviation from the mean of all N fixings.
    variance_weights = times - covariance * coming / _fixing_count(_terms(options))
    mean = european.forward * expansion.exp(-2 * weighted_share(variance_weights) * log_mean)
    constant = weighted_share(covariance) * mean
    strike = european.strike - constant
    # At a strike under the constant, a call is sure to be exercised and a put never is.
    least_strike = epsilon() * frozen(european.strike)
    solved_strike = where(value_of(strike) > least_strike, strike, least_strike)
    displaced = european._replace(strike=solved_strike, forward=mean - constant)
    certain = where(options.call, solved_strike - strike, 0.0) * european.discount

    # What is left out is at most the shares times the deviation among the fixings.
    shares, variance = frozen(escrowed), 2 * abs(frozen(log_mean))
    relative_error = ((shares**2).mean(axis=0) * variance) ** 0.5 + shares.var(axis=0)
    error = relative_error * frozen(european.discount * mean)
    valuation = value_on_forwards(law, displaced, method)
    valuation = valuation.plus(Valuation(certain, series_error=error))
    return valuation._replace(unit=tolerance_unit(european.strike, mean, european.discount))


def value_arithmetic(model: Model, options: OptionBatch, method: Method) -> Valuation:
    """The put from the recursion, since it is bounded, and the call by parity: the put + E[A] − K.

    Past fixings only lower the strike of an option on the mean of the coming ones, and so does the
    escrow on each date.
    """
    asian, unit = _terms(options), tolerance_unit_of(options)
    total, coming = _fixing_count(asian), count_of(asian.dates)
    past = asian.past.sum() / total
    remaining_strike = options.strike - past  # What the coming fixings must add to the mean.
    expected = _expected_sum(options) / total
    if options.has_dividends:
        options = options.less_escrow()
        escrowed = expected - _expected_sum(options) / total
        remaining_strike, expected = remaining_strike - escrowed, expected - escrowed
    gain = expected - remaining_strike
    discount = options.discount(options.time_to(options.maturity))

    # This is what the put is worth if the mean is known, and its lower bound if not.
    put = Valuation(where(value_of(gain) < 0, -gain, 0.0))
    if coming:
        share = coming / total
        allowed = _RECURSION_SHARE * tolerance_of(method) * unit / (frozen(discount) * share)
        on_coming, is_known = _put_on_coming(model, options, remaining_strike / share, allowed)
        put = on_coming.times(share).clipped(put.value).unless(is_known, put)
    rounding = 4 * epsilon() * (frozen(expected) + frozen(options.strike) + frozen(past))
    parity = Valuation(where(options.call, gain, 0.0), series_error=rounding)
    return put.plus(parity).clipped(0.0).times(discount)._replace(unit=unit)


def _expected_sum(options: OptionBatch) -> Number:
    """The sum of the coming fixings' forwards."""
    return expansion.sum_first_axis(options.forward(_times_to_fixings(options)))


def _put_on_coming(
    model: Model, options: OptionBatch, strike: Number, allowed: FloatArray
) -> tuple[Valuation, BoolArray]:
    """The undiscounted put on the mean of the coming fixings, and where its payoff is known."""
    dates = _terms(options).dates
    if type(dates) is Count:
        last = options.maturity
    else:
        # A date of today has no derivative. The recursion ends on the last date.
        last = dates[-1]
        dates = where(dates > 0, dates, 0.0) + (last == 0)
    is_known = (last == 0) | (value_of(strike) <= 0)
    # Where the payoff is known, a put at the money with any error is solved, and then discarded.
    strike = where(is_known, frozen(options.market.spot), strike)
    allowed = where(is_known | (allowed > value_of(strike)), frozen(strike), allowed)
    puts = options._replace(strike=strike, call=False)
    solver = Averaging(has_one_variance(model))
    return solve_path([solver], model, puts, last, dates, allowed), is_known


class _Law(NamedTuple):
    model: GeometricMean
    time_unit: FloatArray  # What the model's times are multiples of. It is 0 if the mean is known.


def _law_of_geometric_mean(model: Model, options: OptionBatch) -> _Law:
    asian = _terms(options)
    coming = count_of(asian.dates)
    share = coming / _fixing_count(asian)
    if not coming:
        times, share, time_unit = np.zeros(1), 1.0, as_float(0.0)
    elif type(asian.dates) is Count:
        times, time_unit = np.arange(1, coming + 1) / coming, options.maturity
    else:
        # Listed dates give all maturities one law.
        times, time_unit = asian.dates, as_float(asian.dates[-1] > 0)

    fixings = Fixings(as_float(times), None, share)
    if on_host((model, options)):
        padded = np.zeros(next(length for length in _PADDED_DATES if length >= coming))
        padded[: len(times)] = times
        fixings = Fixings(padded, float(len(times)), share)
    law = geometric_mean(model, fixings)
    return _Law(law if options.elapsed is None else law.replace(delay=-options.elapsed), time_unit)


def _log_mean(law: GeometricMean, time_unit: Array) -> Array:
    return law.log_mean(time_unit)


def _times_to_fixings(options: OptionBatch) -> Number:
    """The times until the coming fixings, along a new first axis before those of the options."""
    dates = _terms(options).dates
    if type(dates) is not Count:
        dates = _along_new_axis(dates, options)
        # A geometric mean has a derivative by a date of today, outside the Greeks.
        moves = _terms(options).geometric and not options.with_greeks
        return dates if moves else options.time_to_date(dates)
    shares = _along_new_axis(as_float(np.arange(1, dates + 1) / max(dates, 1)), options)
    return options.time_to(shares * options.maturity)


def _along_new_axis(by_fixing: FloatArray, options: OptionBatch) -> FloatArray:
    """A vector with an entry for each fixing, on an axis before those of the options."""
    return by_fixing.reshape(-1, *[1] * len(options.shape))


def _fixing_count(asian: Asian) -> int:
    return count_of(asian.dates) + len(asian.past)


def _terms(options: OptionBatch) -> Asian:
    assert isinstance(options.contract, Asian)
    return options.contract
