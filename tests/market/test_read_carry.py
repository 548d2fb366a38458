"""Rates, exercise styles and series that only the prices show, and the advice in messages."""

import numpy as np
import pandas as pd
import pytest

from jaxcos import AccuracyWarning, read_quotes
from tests.market.synthetic import CHAINS, EXPIRIES, black, check, make_chain, noted

CHAIN = make_chain()


def rates(quotes):
    return -np.log(quotes.discount) / quotes.maturity


def options(days, strikes):
    levels = {"days": days, "strike": strikes, "call": [True, False]}
    return pd.MultiIndex.from_product(levels.values(), names=[*levels]).to_frame(index=False)


def european(rows, spot, rate, vol):
    years = rows.days / 365
    growth = np.exp(rate * years)
    return black(spot * growth, rows.strike, years, vol, rows.call) / growth


def quoted(rows, value, width, random):
    """Bids and asks in cents, placed unevenly about the value."""
    half = 0.02 + width * value
    mid = value + half * random.uniform(-0.4, 0.4, len(rows))
    return rows.assign(bid=np.maximum(mid - half, 0).round(2), ask=(mid + half).round(2))


# Rates


def test_a_thin_chain_s_short_expiry_does_not_set_its_rate():
    quotes = read_quotes(CHAINS / "thin_stock_rate.csv")
    last = quotes.select((quotes.maturity == 746 / 365) & (quotes.strike == 50))
    np.testing.assert_allclose(rates(quotes), 0.01, atol=0.005)
    np.testing.assert_allclose(last.forward, 51.44, atol=0.3)
    np.testing.assert_allclose(last.implied_vol, 0.278, atol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_any_thin_chain_has_its_rate(seed):
    random = np.random.default_rng(seed)
    rows = options([random.integers(3, 15), 46, 137, 382, 746], np.arange(37.5, 63, 2.5))
    rate = random.uniform(0, 0.08)
    value = european(rows, 50, rate, 0.28)
    # The first expiry's prices agree, by chance or by staleness, on a rate of 40%.
    is_first = rows.days < 15
    chain = quoted(rows, value.mask(is_first, european(rows, 50, 0.4, 0.28)), 0.05, random)
    np.testing.assert_allclose(rates(read_quotes(chain, exercise="european")), rate, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_tight_but_stale_short_expiry_does_not_set_the_rate_of_thin_long_ones(seed):
    random = np.random.default_rng(seed)
    short, long = options([20], np.arange(44, 56.5, 0.5)), options([200, 700], [40, 50, 60])
    chain = pd.concat(
        [
            quoted(short, european(short, 50, 0.31, 0.28), 0.001, random),
            quoted(long, european(long, 50, 0.04, 0.28), 0.03, random),
        ]
    )
    np.testing.assert_allclose(rates(read_quotes(chain, exercise="european")), 0.04, atol=0.015)


def test_precise_prices_keep_a_curve_with_steps():
    rows = options([7, 30, 91, 365], np.arange(90, 111, 2))
    curve = {7: 0.08, 30: 0.01, 91: 0.05, 365: 0.02}
    value = european(rows, 100, rows.days.map(curve), 0.3)
    quotes = read_quotes(rows.assign(bid=value * 0.99, ask=value * 1.01))
    expected = [curve[days] for days in np.round(quotes.maturity * 365)]
    np.testing.assert_allclose(rates(quotes), expected, atol=1e-10)


def test_a_rate_that_the_prices_hardly_fix_is_noted():
    def read(days):
        rows = options([days], np.arange(45, 56, 2.5))
        chain = quoted(rows, european(rows, 50, 0.04, 0.5), 0.05, np.random.default_rng(0))
        return read_quotes(chain, exercise="european")

    assert noted(read(7), r"taken as 0: see rate=")
    assert noted(read(200), r"give or take [12].*pass rate=")


# Dividends


def test_a_dividend_payer_is_american():
    quotes = read_quotes(CHAINS / "dividend_payer.csv")
    assert noted(quotes, "American, as their prices show")
    assert np.all((rates(quotes) > 0.03) & (rates(quotes) < 0.053))
    is_near = np.abs(np.log(quotes.strike / quotes.forward)) < 0.05
    np.testing.assert_allclose(quotes.implied_vol[is_near], 0.24, atol=0.005)


def escrowed_tree(rows, spot, rate, vol, paid, amount, steps=120):
    """American prices of one expiry on a binomial tree for the spot less its dividends' value."""
    days = rows.days.iloc[0]
    step, paid = days / 365 / steps, paid[paid <= days] / 365
    strike, call = rows.strike.to_numpy()[:, None], rows.call.to_numpy()[:, None]
    up, growth = np.exp(vol * np.sqrt(step)), np.exp(rate * step)
    p = (growth - 1 / up) / (up - 1 / up)

    def income(t):
        return np.sum(amount * np.exp(-rate * (paid - t)) * (paid > t))

    for i in reversed(range(steps)):
        nodes = (spot - income(0)) * up ** np.arange(-i, i + 1, 2)
        if i == steps - 1:
            value = black(nodes * growth, strike, step, vol, call) / growth
        else:
            value = (p * value[:, 1:] + (1 - p) * value[:, :-1]) / growth
        value = np.maximum(value, np.where(call, 1, -1) * (nodes + income(i * step) - strike))
    return pd.Series(value[:, 0], rows.index)


@pytest.mark.parametrize("seed", range(8))
def test_any_dividend_payer_is_american_and_its_european_twin_is_not(seed):
    random = np.random.default_rng(seed)
    rate, vol, amount = random.uniform([0.02, 0.18, 0.3], [0.055, 0.35, 0.9])
    paid = np.arange(random.integers(5, 90), 800, 91)
    rows = options([18, 46, 102, 165, 375, 739][: 4 + seed % 3], np.arange(60, 101, 2.5))
    trees = (escrowed_tree(each, 80, rate, vol, paid, amount) for _, each in rows.groupby("days"))
    stated = {"ticker": "XYZ", "spot": 80} if seed % 2 else {}
    american = quoted(rows, pd.concat(trees), 0.012, random).assign(**stated)
    assert noted(read_quotes(american), "read as American")
    income = [np.sum(amount * np.exp(-rate * paid[paid <= days] / 365)) for days in rows.days]
    twin = quoted(rows, european(rows, 80 - np.array(income), rate, vol), 0.012, random)
    assert noted(read_quotes(twin.assign(**stated)), "read as European")


def test_a_european_chain_at_one_very_low_rate_stays_european():
    rows = options([30, 91, 365], np.arange(80, 121, 2))
    value = european(rows, 100, -0.03, 0.3)
    quotes = read_quotes(rows.assign(bid=value * 0.99, ask=value * 1.01))
    np.testing.assert_allclose(rates(quotes), -0.03)
    assert noted(quotes, "down to -3.0%.*pass rate=")


# An expiry of another series


@pytest.mark.parametrize("others", [["2025-01-24"], ["2025-03-21"], ["2025-03-21", "2025-09-19"]])
@pytest.mark.parametrize("factor", [2.32, 0.5])
def test_an_expiry_on_a_far_forward_is_dropped(others, factor):
    other = make_chain(spot=100 * factor, expiries=others, strikes=factor * np.arange(90, 111, 5))
    check(quotes := read_quotes(pd.concat([other, CHAIN]).assign(spot=100)))
    assert quotes.dropped["adjusted"] == len(other)
    assert noted(quotes, rf"forward near {str(factor * 100)[:2]}.*against 10.*left out as another")


def test_a_table_s_far_forward_is_dropped_unless_the_user_names_the_column():
    vols = pd.DataFrame({"days": [30, 60, 90], "fwd": [115, 267, 115], "iv": 0.2})
    vols = vols.assign(strike=vols.fwd)
    assert read_quotes(vols).forward.tolist() == [115, 115]
    with pytest.warns(AccuracyWarning, match="forward in 60 days is 267"):
        assert len(read_quotes(vols, columns={"forward": "fwd"})) == 3


@pytest.mark.filterwarnings("ignore:The forward in")
@pytest.mark.parametrize("forwards", [[100, 128, 105, 100], [100, 165, 448, 3312], [115, 267]])
def test_seasons_inflation_and_a_tie_are_not_another_series(forwards):
    years = [0.5, 1.0, 2.0, 4.0][: len(forwards)]
    vols = pd.DataFrame({"years": years, "forward": forwards, "strike": forwards, "iv": 0.2})
    assert read_quotes(vols).forward.tolist() == forwards


# Advice


def test_last_trades_are_not_advised_while_bids_remain():
    chain = CHAIN.assign(**{"Last Sale": 1.0, "bid": CHAIN.bid.where(CHAIN.strike == 100, 0)})
    with pytest.warns(AccuracyWarning, match="Only 3 of 21"):
        assert not noted(read_quotes(chain), "Last Sale|columns=")
    with pytest.warns(AccuracyWarning, match="choose 'implied_vol' or 'bid' and 'ask' in"):
        read_quotes(CHAIN.assign(last=1.0, iv=0.6 + CHAIN.strike / 1e4))
    with pytest.raises(ValueError, match="'Last Sale', whose prices may be stale"):
        read_quotes(chain.assign(bid=0))


def test_a_doubtful_spot_is_not_advised_in_place_of_parity():
    with pytest.warns(AccuracyWarning, match="spot may be stale"):
        check(quotes := read_quotes(CHAIN.assign(spot=130)), expiries=EXPIRIES)
    assert not noted(quotes, "dividend=")
