"""The flags that choose which quotes are fitted, and how much each counts."""

import json
from pathlib import Path

import pytest

from jaxcos import cli

PENNY = Path(__file__).parents[1] / "data" / "chains" / "penny_wings.csv"


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(cli, "configure_jax", lambda: None)
    return lambda words: (cli.main(["calibrate", str(PENNY), *words.split()]), *capsys.readouterr())


@pytest.mark.parametrize(
    "words", ["--maturity 30d:182d --moneyness 0.8:1.2", "--maturity 2w:0.5 --moneyness 80%:120%"]
)
def test_limits_include_their_ends_and_count_what_they_drop(run, words):
    status, out, _ = run(f"{words} --weights equal --json")
    record = json.loads(out)
    assert status == 0 and [row["quotes"] for row in record["expiries"]] == [4, 6, 6]
    assert record["dropped"] == {"outside --maturity": 16, "outside --moneyness": 8}
    assert record["weighted_rmse"] == pytest.approx(record["rmse"])


def test_a_fit_not_worth_using_says_why_and_exits_with_1(run):
    assert run("--maturity :1y")[0] == 0
    status, out, err = run("--weights equal")
    assert (status, err) == (1, "") and "--bounds kappa=:HIGH" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--maturity 14:", "from 0.005479 to 1 years; days are written as 14d"),
        ("--moneyness 80:120", "from 0.4 to 1.7 times the forward"),
        ("--maturity 1", "LOW:HIGH"),
        ("--maturity 2:1", "LOW <= HIGH"),
        ("--moneyness 1d:", "not a finite number"),
        ("--weights vega", "equal"),
    ],
)
def test_bad_limits_get_one_line(run, words, message):
    status, out, err = run(words)
    assert (status, out) == (2, "") and message in err and err.count("\n") == 1
