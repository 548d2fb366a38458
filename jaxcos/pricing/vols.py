"""Black implied vols of prices and of models."""

from functools import partial

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcos import checks
from jaxcos.engine.devices import call_on_mesh, to_host
from jaxcos.engine.solve import solve
from jaxcos.methods.base import Method
from jaxcos.methods.payoffs import PUT
from jaxcos.methods.solution import Solution
from jaxcos.models.base import Model
from jaxcos.numerics.arrays import is_traced, namespace, numpy_or_jit, on_host, standard_promotion
from jaxcos.numerics.types import BoolArray, FloatArray, IntArray
from jaxcos.pricing import black_vols
from jaxcos.pricing.assembly import nan_where_invalid
from jaxcos.pricing.call import as_jax, run
from jaxcos.pricing.contracts import forward_start
from jaxcos.pricing.contracts.european import ForwardOptions, payoff_problem
from jaxcos.pricing.inputs import Inputs, MarketKeywords
from jaxcos.pricing.options import OptionBatch, make_harmless
from jaxcos.pricing.registry import look_up, method_for, require_contract
from jaxcos.products.american import American
from jaxcos.products.contract import Contract
from jaxcos.products.european import EUROPEAN, European
from jaxcos.products.forward_start import ForwardStart
from jaxcos.products.two_assets import TwoAssetContract
from jaxcos.term_structure import Market

# A vol is given only where the price's first digit is known.
_MAX_RELATIVE_ERROR = 0.1


def implied_vol(
    price: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    market: Market | None = None,
    call: ArrayLike = True,
    contract: Contract = EUROPEAN,
) -> Array:
    """The Black vols at which options have the given prices.

    Args:
        price: Present values. They broadcast with the other arguments.
        strike: This, the maturity, the market and `call` are as in [`price`][jaxcos.price].
        maturity: In years.
        spot: The underlying's price today.
        rate: The continuously compounded interest rate.
        dividend: The continuous dividend yield.
        forward: In place of `spot`.
        discount: The discount factor that goes with `forward`.
        market: A `Market`, in place of the five above.
        call: True for a call and False for a put.
        contract: `European()`, `American()` or a `ForwardStart`.

    Returns:
        A vol for each price, or NaN where it has none, as a price below its intrinsic value.

    Warns:
        AccuracyWarning: If any concrete price has no vol, with the count of each cause.

    Examples:
        >>> import jaxcos as jc
        >>> vol = jc.implied_vol(701.3994, 4085.0, 0.13870843734533175, spot=4753.63, rate=0.0525)
        >>> print(f"{vol:.10f}")
        0.2151797535
    """
    price = checks.required("price", price)
    _causes(contract)  # A contract that has no vol is named before the market is read.
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    inputs = Inputs.of(strike, maturity, keywords, call, contract, market)
    inputs.check()
    if inputs.has_spot_dividends and isinstance(contract, ForwardStart):
        raise ValueError('forward starts take "escrowed" dividends, and not dividend_model="spot"')
    causes = _causes(American() if inputs.has_spot_dividends else contract)
    vol, cause = vols_and_causes(price, inputs)
    if not is_traced(vol) and (missing := int(np.isnan(np.asarray(vol)).sum())):
        counts = np.bincount(np.asarray(cause, int).ravel())[1:]
        listed = ", ".join(f"{n} {text}" for n, text in zip(counts, causes, strict=False) if n)
        checks.warn(f"{missing} of {vol.size} prices have no implied vol and give NaN: {listed}")
    return as_jax(vol)


def vols_and_causes(price: FloatArray, inputs: Inputs) -> tuple[FloatArray, IntArray]:
    """The vols of checked inputs; and for each that is NaN, the number of its cause, from 1."""
    shape = inputs.shape(price=np.shape(price))

    @standard_promotion
    def invert(price: FloatArray, inputs: Inputs) -> tuple[FloatArray, IntArray]:
        options = make_harmless(None, inputs, shape)
        with np.errstate(all="ignore"):
            if isinstance(inputs.contract, American) or inputs.has_spot_dividends:
                from jaxcos.pricing import path_vols  # Its solvers are slow to import.

                return path_vols.implied_vols(price, options)
            return black_vols.of_prices(price, as_european(options))

    price, inputs = to_host((price, inputs))
    if on_host((price, inputs)):
        return invert(price, inputs)
    return call_on_mesh(invert, price, inputs, like=(price, inputs))


def model_vol(
    model: Model,
    strike: ArrayLike,
    maturity: ArrayLike,
    *,
    spot: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    dividend: ArrayLike | None = None,
    forward: ArrayLike | None = None,
    discount: ArrayLike | None = None,
    market: Market | None = None,
    contract: Contract = EUROPEAN,
    method: Method | None = None,
    tol: float | None = None,
) -> Array:
    """A model's Black implied vols. They are right in the wings too, even where prices underflow.

    It takes the arguments of [`price`][jaxcos.price], except `call`. The maturity must be positive,
    and the contract is `European()` or a `ForwardStart`. That gives the forward smile: vols for the
    time from the reset to maturity, at strikes that are multiples.

    Returns:
        A vol for each option, or NaN where the method cannot tell the time value from 0.

    Examples:
        >>> import jaxcos as jc
        >>> model = jc.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
        >>> print(*(f"{vol:.4f}" for vol in jc.model_vol(model, [90, 110], 1.0, forward=100.0)))
        0.2225 0.1707
    """
    if isinstance(contract, Contract) and not isinstance(contract, European | ForwardStart):
        raise ValueError(
            f"model_vol takes European and ForwardStart options, not {type(contract).__name__} ones"
        )
    chosen = method_for(look_up(contract, model), method, tol)
    keywords = MarketKeywords(spot, rate, dividend, forward, discount)
    inputs = Inputs.of(strike, maturity, keywords, contract=contract, market=market)
    if inputs.has_spot_dividends or (inputs.dividends and isinstance(contract, ForwardStart)):
        raise ValueError(
            'model_vol takes cash dividends only for Europeans, with dividend_model="escrowed". '
            "For these options, pass their price to implied_vol"
        )
    checks.POSITIVE.check("maturity", inputs.maturity)

    def pricing(model: Model, options: OptionBatch) -> tuple[FloatArray, BoolArray]:
        european = as_european(options)
        if isinstance(contract, ForwardStart):
            model = forward_start.law_after_reset(model, options)
            checks.POSITIVE.check("maturity − reset", european.maturity)
        z = european.log_strike()
        solvers, task = payoff_problem(model, chosen, PUT, european, z, wings=True)
        solution = solve(solvers, model, task)
        vol = black_vols.of_solution(solution, z, european.maturity)
        valid = options.valid & (european.maturity > 0)
        return _where_known(chosen.adaptive, vol, solution, valid, options.model_is_valid)

    return as_jax(run(pricing, model, inputs, chosen))


def as_european(options: OptionBatch) -> ForwardOptions:
    """The European options whose Black vols are quoted for these."""
    if isinstance(options.contract, ForwardStart):
        return forward_start.as_european(options)
    return ForwardOptions.of(options)


def _causes(contract: Contract) -> tuple[str, ...]:
    """Why a price of this contract may have no vol, in the order of the causes' numbers."""
    require_contract(contract)
    name = type(contract).__name__
    if isinstance(contract, European):
        return black_vols.causes("maturity 0")
    if isinstance(contract, ForwardStart):
        return black_vols.causes("a maturity equal to the reset")
    if isinstance(contract, American):
        from jaxcos.pricing import path_vols  # Its solvers are slow to import.

        return path_vols.CAUSES
    if isinstance(contract, TwoAssetContract):
        raise ValueError(f"{name} options have two vols, so no implied vol")
    raise ValueError(f"implied_vol is not offered for {name} options")


@partial(numpy_or_jit, static=(0,))
def _where_known(
    adaptive: bool, vol: FloatArray, solution: Solution, valid: BoolArray, model_is_valid: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """The vols with NaN where they are not known, and whether each met the tolerance."""
    xp = namespace(vol)
    if adaptive:
        # Under tracing, NaN is the only way to say that not even the price's first digit is known.
        error = solution.range_error + solution.series_error
        vol = xp.where(error < _MAX_RELATIVE_ERROR * solution.columns[0], vol, np.nan)
    converged = valid & solution.converged & xp.isfinite(vol)
    return nan_where_invalid(vol, valid, model_is_valid), converged
