"""Sums, events and histories on the command line."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcos as jc
from jaxcos.cli.history import Row
from jaxcos.cli.history_plot import plot_history
from tests.cli.test_cli import parsed
from tests.market.synthetic import CHAINS, make_chain

EARNINGS = CHAINS / "earnings_inside.csv"
DAYS, VOLS = ["2025-01-06", "2025-01-07", "2025-01-08", "2025-01-09"], [0.3, 0.32, 0.29, 0.35]


def test_from_earnings_to_a_saved_fit_and_its_prices(run, tmp_path):
    plain = parsed(run("calibrate", EARNINGS, "--json"))
    assert any("11 and 18 days" in note and "--events" in note for note in plain["notes"])
    assert_allclose([expiry["rate"] for expiry in plain["expiries"]], 0.04, atol=0.01)

    saved, image = tmp_path / "fit.json", tmp_path / "fit.png"
    flags = ("--json", "--output", saved, "--plot", image)
    record = parsed(run("calibrate", EARNINGS, "--events", "2025-01-20", *flags))
    assert record["model"] == "heston+events" and record["weighted_rmse"] < 0.003
    assert record["parameters"]["times"] == [14 / 365] and image.stat().st_size
    in_years = parsed(run("calibrate", EARNINGS, "--events", 14 / 365, "--prior", saved, "--json"))
    assert_allclose(in_years["parameters"]["vols"], record["parameters"]["vols"], rtol=1e-4)

    option = ("--strike", 100, "--maturity", 0.1, "--forward", 100, "--no-greeks", "--json")
    priced = parsed(run("price", "vols=0.1", "--fit", saved, *option))
    expected = jc.price(jc.Fit.load(saved).model.replace(vols=0.1), 100.0, 0.1, forward=100.0)
    assert_allclose(priced["options"][0]["price"], expected)


def test_a_sum_is_priced_from_its_parameters(run):
    parameters = ("black_1.sigma=0.12", "black_2.sigma=0.16", "times=0.1,2", "vols=0.15")
    words = ("price", *parameters, "--model", "black+Black+events", "--maturity", 1, "--no-greeks")
    record = parsed(run(*words, "--json"))
    assert_allclose([option["implied_vol"] for option in record["options"]], 0.25)
    assert run(*words)[1].startswith("Black + Black + Events black_1.sigma=0.12")


def test_one_expiry_converges_with_ordinary_parameters(run):
    record = parsed(run("calibrate", CHAINS / "one_expiry.csv", "--json"))
    assert record["parameters"]["kappa"] < 20 and record["weighted_rmse"] < 0.0015


@pytest.fixture
def history(tmp_path):
    """Two files, out of order. The third day has no bids."""
    chains = [make_chain(day, vol) for day, vol in zip(DAYS, VOLS, strict=True)]
    chains[2]["bid"] = 0.0
    paths = tmp_path / "late.csv", tmp_path / "early.csv"
    pd.concat(chains[2:]).to_csv(paths[0], index=False)
    pd.concat(chains[:2]).to_csv(paths[1], index=False)
    return paths


def test_each_day_is_a_row_and_a_bad_one_costs_no_other(run, history, tmp_path):
    table, image = tmp_path / "days.csv", tmp_path / "days.svg"
    flags = ("--each-day", "--model", "black", "--output", table, "--plot", image)
    status, out, _ = run("calibrate", *history, *flags)
    assert status == 1 and "3 of 4 days converged" in out and image.stat().st_size
    rows = pd.read_csv(table)
    assert rows.date.tolist() == DAYS and rows.converged.tolist() == [True, True, False, True]
    assert_allclose(rows.sigma, [0.3, 0.32, np.nan, 0.35], rtol=1e-6)
    assert "no bid" in rows.message[2] and rows.message[2] in out

    days = parsed(run("calibrate", history[1], "--each-day", "--model", "black", "--json"))["days"]
    assert_allclose([day["parameters"]["sigma"] for day in days], VOLS[:2], rtol=1e-6)


def test_each_day_starts_from_the_last_and_drops_past_events(run, history, monkeypatch):
    starts = []

    def calibrate(start, quotes, **options):
        starts.append((start, options["events"]))
        return jc.calibrate(start, quotes, **options)

    monkeypatch.setattr("jaxcos.cli.fitting.calibrate", calibrate)
    flags = (
        "--model",
        "black",
        "--events",
        "2025-01-08,2026-01-01",
        "--bounds",
        "vols=:1e-6",
        "--json",
    )
    _, out, _ = run("calibrate", *history, "--each-day", *flags)
    assert [events for _, events in starts] == [[2 / 365], [1 / 365], []]
    assert starts[0][0] == (jc.Black,)
    assert_allclose([start.sigma for start, _ in starts[1:]], VOLS[:2], rtol=1e-6)
    labels = [list(day["parameters"] or ()) for day in json.loads(out)["days"]]
    assert labels == [["sigma", "vols[2025-01-08]"]] * 2 + [[], ["sigma"]]


def test_the_plot_has_each_converged_value():
    dates = pd.to_datetime(DAYS).date
    rows = [
        Row(date, "", "", vol < 0.34, 9, 0.01, 0.01, {"sigma": vol}, {"sigma": 0.01})
        for date, vol in zip(dates, VOLS, strict=True)
    ]
    errors, sigma = plot_history("Black", rows).axes
    assert_allclose(errors.lines[0].get_ydata(), [1, 1, 1])
    assert sigma.get_title() == "sigma" and sigma.lines[0].get_ydata().tolist() == VOLS[:3]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("calibrate", EARNINGS, EARNINGS), "add --each-day"),
        (("calibrate", EARNINGS, "--events", "2025-01-06"), "must come after the day"),
        (("calibrate", EARNINGS, "--events", "2024-12-01"), "before the quote date"),
        (("calibrate", EARNINGS, "--events", "Jan-20"), "nor a date"),
        (("calibrate", EARNINGS, "--each-day", "--events", "0.1"), "needs dates"),
        (("calibrate", EARNINGS, "--each-day", "--fixed", "nu=1"), "no day was fitted.*nu"),
        (("calibrate", EARNINGS, "--model", "heston+events"), "--events"),
        (("calibrate", EARNINGS, "--model", "heston+kou", "--fixed", "sigma=0"), "kou.sigma"),
        (("price", "--model", "heston+sabr"), "'sabr' is not one of"),
        (("price", "--model", "heston+two-asset-black"), "one asset"),
    ],
)
def test_mistakes_are_named(run, words, message):
    status, out, err = run(*words)
    assert (status, out) == (2, "") and re.search(message, err)
