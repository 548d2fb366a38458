"""The market of `jaxcos price`: a fit's own, curves, cash dividends and calendar dates."""

import re

import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from tests.cli.test_cli import CHAIN, FROZEN, parsed
from tests.market.synthetic import CHAINS

BLACK = ("price", "sigma=0.3", "--model", "black", "--no-greeks")


def prices(record):
    return [option["price"] for option in record["options"]]


def test_a_fit_needs_only_a_contract_and_flags_override_its_market(run, tmp_path):
    saved = tmp_path / "fit.json"
    parsed(run("calibrate", CHAIN, "--model", "black", "--output", saved, "--json"))
    fit, quotes = jc.Fit.load(saved), jc.read_quotes(CHAIN)
    words = ("price", "--fit", saved, "--strike", 1000, "--no-greeks")
    dates = [str(fit.market.date.replace(year=fit.market.date.year + n)) for n in (1, 2)]
    barrier = ("--contract", "barrier", "--lower", 800, "--dates", ",".join(dates), "--json")
    times = fit.market.years(dates)
    expected = jc.price(
        fit.model, 1000.0, times[1], market=fit.market, contract=jc.Barrier(times, 800.0)
    )
    assert_allclose(prices(parsed(run(*words, *barrier))), expected)

    overridden = parsed(run(*words, "--maturity", dates[0], "--spot", 950, "--div", "1%", "--json"))
    market = quotes.market.replace(spot=950.0, dividend=0.01)
    assert_allclose(prices(overridden), jc.price(fit.model, 1000.0, times[0], market=market))
    assert overridden["rate"]["times"] == market.rate.times.tolist()
    assert "rate curve from" in run(*words)[1]
    assert "add --dividend 0" in run(*words, "--cash-dividends", "0.5:10")[2]

    on_a_forward = parsed(run(*words, "--maturity", 1, "--forward", 1000, "--json"))
    assert_allclose(prices(on_a_forward), jc.price(fit.model, 1000.0, 1.0, forward=1000.0))


def test_curves_and_cash_dividends_from_flags(run):
    market = ("--spot", 100, "--rate", "0.5:6%,2026-01-06:0.06", "--quote-date", "2025-01-06")
    cash = ("--cash-dividends", "0.5:7", "--dividend-model", "spot")
    words = (*BLACK, *market, *cash, "--strike", 100, 150, "--maturity", 1)
    record = parsed(run(*words, "--json"))
    assert_allclose(prices(record), [11.1062425, 1.4707116], atol=1e-4)
    assert_allclose([option["implied_vol"] for option in record["options"]], 0.3, atol=5e-5)
    assert (record["cash_dividends"], record["date"]) == ([[0.5, 7.0]], "2025-01-06")
    assert "cash-dividends 0.5:7, dividend-model spot" in run(*words)[1]


def test_two_assets_take_a_curve_of_rates(run):
    pair = ("price", "sigma_1=0.2", "sigma_2=0.1", "rho=0.5", "--model", "two-asset-black")
    words = (*pair, "--contract", "best-of", "--spot", "100,96", "--no-greeks", "--json", "--rate")
    assert_allclose(*(prices(parsed(run(*words, rate))) for rate in ("1:0.05", "0.05")))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((*BLACK, "--maturity", "2025-03-21"), "give --quote-date"),
        ((*BLACK, "--maturity", "2025-03-21", "--quote-date", "2025-06-01"), "before the market's"),
        ((*BLACK, "--rate", "1:0.02,0.5:0.03"), "must increase"),
        ((*BLACK, "--rate", "1:0.02,0.03"), "WHEN:VALUE"),
        ((*BLACK, "--rate", "1:3"), "rate"),
        ((*BLACK, "--cash-dividends", "soon:1"), "nor a date"),
        ((*BLACK, "--cash-dividends", "0.5:150"), "worth less than the spot"),
        ((*BLACK, "--cash-dividends", "0.5:1", "--forward", 100), "go with --spot"),
        (("price", "--fit", FROZEN, "--strike", 100), "strikes need a market"),
    ],
)
def test_mistakes_are_named(run, words, message):
    status, out, err = run(*words)
    assert (status, out) == (2, "") and re.search(message, err)


def test_a_later_day_keeps_the_fits_events_and_curves_at_their_dates(run, tmp_path):
    saved, flags = tmp_path / "fit.json", ("--model", "black", "--events", "2025-01-21", "--json")
    parsed(run("calibrate", CHAINS / "earnings_inside.csv", "--output", saved, *flags))
    fit = jc.Fit.load(saved)
    for today, days, moves in (("2025-01-14", 24, 1), ("2025-01-21", 17, 0)):
        when = ("--quote-date", today, "--maturity", "2025-02-07")
        record = parsed(
            run("price", "--fit", saved, *when, "--strike", 100, "--no-greeks", "--json")
        )
        variance = fit.model.sigma**2 + moves * fit.model.vols[0] ** 2 * 365 / days
        start, end = fit.market.years([today, "2025-02-07"])
        market = {
            "forward": fit.market.spot * fit.market.forward(end) / fit.market.forward(start),
            "discount": fit.market.discount(end) / fit.market.discount(start),
        }
        assert_allclose(
            prices(record), jc.price(jc.Black(variance**0.5), 100.0, days / 365, **market)
        )
    assert (
        "before the market's date" in run("price", "--fit", saved, "--quote-date", "2025-01-05")[2]
    )
