import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from jaxcos.market import Quotes

STRIKE = np.array([80.0, 100.0, 125.0])
VOL = np.array([0.3, 0.22, 0.19])
MARKET = {"strike": STRIKE, "maturity": 0.5, "forward": 101.0, "discount": 0.98}
D1 = np.log(101 / STRIKE) / (VOL * 0.5**0.5) + VOL * 0.5**0.5 / 2
CALLS = 0.98 * (101 * norm.cdf(D1) - STRIKE * norm.cdf(D1 - VOL * 0.5**0.5))
OTM = CALLS - 0.98 * np.maximum(101 - STRIKE, 0)


def test_scalars_lists_and_series_become_flat_arrays():
    quotes = Quotes(strike=[80, 125], maturity=1, forward=100, implied_vol=pd.Series([0.3, 0.2]))
    assert len(quotes) == 2
    assert quotes.maturity.tolist() == quotes.discount.tolist() == [1.0, 1.0]
    assert quotes.call.tolist() == [False, True]
    assert (quotes.price, quotes.bid, quotes.weight) == (None, None, None)
    assert (quotes.dropped, quotes.notes) == ({}, ())


@pytest.mark.parametrize(
    "prices",
    [{"price": OTM}, {"price": CALLS, "call": True}, {"bid": OTM - 0.05, "ask": OTM + 0.05}],
)
def test_vols_follow_from_prices(prices):
    np.testing.assert_allclose(Quotes(**MARKET, **prices).implied_vol, VOL, rtol=1e-12)


def test_concrete_prices_give_float64_vols_with_float64_off_and_inside_jit():
    def vols():
        vol = Quotes(**MARKET, price=OTM).implied_vol
        assert isinstance(vol, np.ndarray)
        np.testing.assert_allclose(vol, VOL, rtol=1e-12)

    with jax.enable_x64(False):
        vols()
        jax.jit(vols)()


def test_traced_prices_leave_the_rest_concrete_and_differentiate_to_inverse_vega():
    def total(price):
        quotes = Quotes(**MARKET, price=price)
        assert isinstance(quotes.strike, np.ndarray)
        assert isinstance(quotes.maturity, np.ndarray)
        return quotes.implied_vol.sum()

    vega = 0.98 * 101 * norm.pdf(D1) * 0.5**0.5
    np.testing.assert_allclose(jax.jit(jax.grad(total))(OTM), 1 / vega, rtol=1e-9)


def test_days_stack_and_map():
    days = [Quotes(**MARKET, implied_vol=VOL + shift) for shift in (0.0, 0.1)]
    stack = jax.tree.map(lambda *columns: np.stack(columns), *days)
    assert len(stack) == 3
    np.testing.assert_allclose(jax.vmap(lambda q: q.implied_vol.max())(stack), [0.3, 0.4])


def test_replace_keeps_prices_and_vols_in_agreement():
    quotes = Quotes(**MARKET, price=OTM * 1.1)
    np.testing.assert_allclose(quotes.replace(price=OTM).implied_vol, VOL, rtol=1e-12)
    np.testing.assert_allclose(quotes.replace(discount=0.98 * 1.1).implied_vol, VOL, rtol=1e-12)
    np.testing.assert_allclose(quotes.replace(bid=OTM, ask=OTM).implied_vol, VOL, rtol=1e-12)
    assert quotes.replace(implied_vol=VOL).price is None
    assert quotes.replace(weight=2.0).implied_vol.tolist() == quotes.implied_vol.tolist()


def test_select_and_immutability():
    quotes = Quotes(**MARKET, implied_vol=VOL)
    assert quotes.select(quotes.strike > 90).implied_vol.tolist() == [0.22, 0.19]
    with pytest.raises(dataclasses.FrozenInstanceError):
        quotes.strike = STRIKE
    with pytest.raises(ValueError, match="read-only"):
        quotes.strike[0] = 1.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strike": [80, -1, 125]}, "strike must be .* -1.0 at position 1"),
        ({"maturity": 0}, "maturity must be .* 0.0"),
        ({"maturity": np.timedelta64(30, "D")}, "maturity must hold real numbers"),
        ({"implied_vol": [0.2, np.nan, 0.2]}, "implied_vol must be .* nan"),
        ({"implied_vol": [0.2, 0.2]}, "strike has 3, implied_vol has 2"),
        ({"implied_vol": np.full((2, 3), 0.2)}, r"implied_vol must be flat.*\(2, 3\)"),
        ({"implied_vol": None}, "needs implied_vol, price, or bid and ask"),
        ({"implied_vol": None, "price": 200.0}, "price must be inside .* 200.0"),
        ({"call": ["C", "P", "C"]}, "call must hold booleans"),
        ({"bid": 2.0, "ask": 1.0}, "bid must be at most ask"),
        ({"bid": 2.0}, "both or neither"),
        ({"weight": -1}, "weight must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Quotes(**MARKET | {"implied_vol": VOL} | change)


def test_importing_loads_no_table_library():
    code = "import sys, jaxcos.market; assert not {'pandas', 'openpyxl'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)
