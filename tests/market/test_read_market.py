"""Real downloads, against figures that do not come from the reader."""

import numpy as np
import pandas as pd
import pytest

from jaxcos.market import read_quotes


def test_a_table_of_vols_is_taken_as_it_is(market):
    quotes = read_quotes(path := market / "dax_2002-07-05_vols.csv")
    for name, column in pd.read_csv(path).items():
        np.testing.assert_allclose(getattr(quotes, name), column, rtol=1e-15)


def test_cboe_2020_agrees_with_the_cleaned_file(market):
    quotes = read_quotes(market / "cboe_spx_2020-03-20.dat")
    cleaned = pd.read_csv(market / "spx_2020-03-20_vols.csv")
    ours = pd.DataFrame({name: getattr(quotes, name) for name in cleaned})
    both = pd.merge(
        *(frame.assign(days=(frame.maturity * 365).round(3)) for frame in (ours, cleaned)),
        on=["days", "strike"],
    )
    assert both.days.nunique() == 35
    np.testing.assert_allclose(both.forward_x, both.forward_y, rtol=1e-3)
    assert (both.implied_vol_x - both.implied_vol_y).abs().median() < 1e-3
    assert len(quotes) + sum(quotes.dropped.values()) == 2 * 9500


def test_cboe_2011_expires_on_trading_days(market):
    quotes = read_quotes(market / "cboe_spx_2011-01-24.csv")
    days = np.round(np.unique(quotes.maturity) * 365)
    assert days[:3].tolist() == [4, 25, 53]
    assert np.all(days % 7 < 5)  # The quotes are a Monday's.
    assert np.all(np.diff(quotes.forward) <= 0)  # Dividends exceeded interest.


def test_deribit_mids_lie_between_the_exchange_s_own_vols(market):
    quotes = read_quotes(path := market / "deribit_btc_2020-05-21.csv")
    raw = pd.read_csv(path)
    raw["expiry"] = raw.expiration_timestamp.rank(method="dense").astype(int) - 1
    expiry = np.unique(quotes.maturity, return_inverse=True)[1]
    rows = [*zip(expiry, quotes.strike, np.where(quotes.call, "call", "put"), strict=True)]
    raw = raw.set_index(["expiry", "strike", "option_type"]).loc[rows]
    assert len(quotes) > 100
    assert np.all((raw.bid_iv < 100 * quotes.implied_vol) & (100 * quotes.implied_vol < raw.ask_iv))


def test_yfinance_calls_need_a_date_and_a_rate_and_then_give_smooth_smiles(market):
    path = market / "yfinance_spx_2026-03-16.csv"
    with pytest.raises(ValueError, match=r"quote_date= \(--quote-date\).*rate= \(--rate\)"):
        read_quotes(path)
    quotes = read_quotes(path, quote_date="2026-03-16", rate=0.04, dividend=0.012)
    assert len(quotes) > 800
    assert np.diff(quotes.implied_vol)[np.diff(quotes.maturity) == 0].max() < 0.01


def test_stale_last_prices_are_no_second_series(market):
    quotes = read_quotes(market / "cboe_spy_2024-02-08.dat", columns={"price": "Last Sale"})
    assert "adjusted" not in quotes.dropped


def test_yfinance_calls_keep_their_strikes_below_the_forward(market):
    path = market / "yfinance_spx_2026-03-16.csv"
    quotes = read_quotes(path, quote_date="2026-03-16", rate=0.04, dividend=0.012)
    assert np.sum(quotes.strike < quotes.forward) > 150
    assert np.array_equal(quotes.call, quotes.strike >= quotes.forward)


@pytest.mark.parametrize("expiry", ["2025-03-21", "2025-04-11", "2025-10-17"])
@pytest.mark.filterwarnings("ignore:Only .* strikes remain")
def test_one_expiry_of_a_stock_is_recognised_as_american(market, expiry):
    path = market / "alphavantage_aapl_2025-03.csv"
    quotes = read_quotes(path, quote_date="2025-03-14", expiry=expiry)
    assert any("read as American" in note for note in quotes.notes)
    assert 0.02 < -np.log(quotes.discount[0]) / quotes.maturity[0] < 0.07


def smile_steps(quotes):
    """For each expiry beyond a month, the jump in the smile where puts give way to calls.

    The jump is the gap at the forward between the line through the last two puts' vols and that
    through the first two calls'. Each is yielded with the smaller half spread, in vol, of the two
    options next to the forward.
    """
    for years in np.unique(quotes.maturity[quotes.maturity > 31 / 365]):
        one = quotes.select(quotes.maturity == years)
        k, i = np.log(one.strike / one.forward), np.sum(~one.call)
        puts, calls = (np.polyfit(k[j : j + 2], one.implied_vol[j : j + 2], 1) for j in (i - 2, i))
        inner = one.select([i - 1, i])
        half = (inner.replace(price=inner.ask).implied_vol - inner.implied_vol).min()
        yield abs(calls[1] - puts[1]), half


@pytest.mark.parametrize(
    ("name", "day", "spot"),
    [
        ("cboe_spy_2024-02-08.dat", None, 497.71),
        ("alphavantage_aapl_2025-03.csv", "2025-03-12", 217.0),
        ("alphavantage_aapl_2025-03.csv", "2025-03-13", 209.7),
        ("alphavantage_aapl_2025-03.csv", "2025-03-14", 213.5),
    ],
)
def test_american_chains_give_plausible_rates_and_smooth_smiles(market, name, day, spot):
    quotes = read_quotes(market / name, quote_date=day)
    assert any("read as American" in note for note in quotes.notes)
    assert quotes.forward[0] == pytest.approx(spot, rel=0.003)
    assert len(quotes) > 900
    assert "adjusted" not in quotes.dropped
    rates = (-np.log(quotes.discount) / quotes.maturity)[quotes.maturity > 30 / 365]
    assert np.all((rates > 0.02) & (rates < 0.07))
    step, half_spread = np.transpose([*smile_steps(quotes)])
    assert np.median(step) <= 0.003
    # A few of AAPL's weekly expiries have spreads so wide that their mids scatter by more.
    assert np.all(step <= np.maximum(0.015, half_spread))
