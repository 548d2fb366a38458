"""Options on two assets on the command line."""

import numpy as np
import pytest

import jaxcos as jc
from tests import two_asset_references as exact
from tests.cli.test_cli import parsed
from tests.pricing.test_two_assets import BEST, BLACK, SPOTS, SPREAD, WORST

MODEL = ("--model", "two-asset-black", "sigma_1=0.2", "sigma_2=0.1", "rho=0.5")
QUICK = "--no-greeks --json"


@pytest.fixture
def price(run):
    return lambda words: run("price", *MODEL, *words.split())


def test_a_spread(price):
    market = "--spot 100,96 --rate 10% --dividend 5%,0.04 --maturity 1"
    record = parsed(price(f"--contract basket --weights 1,-1 {market} --strike -5 0 2 {QUICK}"))
    assert (record["model"], record["contract"]) == ("two-asset-black", "basket")
    assert (record["weights"], record["dividend"]) == ([1, -1], [0.05, 0.04])
    forwards = SPOTS * np.exp([0.05, 0.06])
    expected = [np.exp(-0.1) * exact.lognormal(BLACK, SPREAD, k, 1, forwards) for k in (-5, 0, 2)]
    assert [option["price"] for option in record["options"]] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "contract", "middle"),
    [("best-of", BEST, 100), ("worst-of", WORST, 96), ("basket --weights 1,-1", SPREAD, 4)],
)
def test_default_strikes_lie_around_the_payoff(price, words, contract, middle):
    option = parsed(price(f"--contract {words} --spot 100,96 --put {QUICK}"))["options"][2]
    assert option["strike"] == middle
    expected = exact.lognormal(BLACK, contract, middle, 0.25, SPOTS, call=False)
    assert option["price"] == pytest.approx(expected)


@pytest.mark.slow
def test_each_asset_has_its_columns(price):
    words = "--contract worst-of --spot 100,96 --strike 95 --maturity 1"
    (option,) = parsed(price(f"{words} --json"))["options"]
    greeks = jc.greeks(BLACK, 95, 1, spot=SPOTS, contract=WORST)
    assert [option["delta_1"], option["delta_2"]] == greeks.delta.tolist()
    gammas = [option[f"gamma_{pair}"] for pair in (11, 12, 12, 22)]
    assert gammas == pytest.approx(greeks.gamma.ravel().tolist())
    assert "WorstOf calls, spot 100,96" in (table := price(words)[1]) and "vanna_2" in table


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "is a model of two assets"),
        ("--contract basket", "needs --weights"),
        ("--contract basket --weights 1", "weights must be two numbers"),
        ("--contract best-of --weights 1,1", "--weights goes with --contract basket"),
        ("--contract best-of --spot 100", "--spot needs a number for each asset"),
        ("--contract best-of --spot 100,96 --dividend 5,5", "looks like a percentage"),
        ("--contract best-of --forward 100,96", "not --forward"),
        ("--contract best-of --spot 100,96 --strike -1", "strike must be"),
    ],
)
def test_bad_flags_are_named(price, words, message):
    status, out, err = price(words)
    assert (status, out) == (2, "") and message in err
