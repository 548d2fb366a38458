"""The command line. It runs in this process, so that it shares programs with other tests."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcos as jc
from jaxcos import cli
from jaxcos.plot import plot_fit

ROOT = Path(__file__).parents[2]
CHAIN = ROOT / "examples" / "synthetic_chain.csv"
FROZEN = ROOT / "tests" / "data" / "fit_version_1.json"


def parsed(result):
    status, out, err = result
    assert (status, err) == (0, "")
    return json.loads(out, parse_constant=pytest.fail)


def python(*words, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)


def test_the_synthetic_chain_gives_back_the_model_that_made_it(run, tmp_path):
    saved, image = tmp_path / "fit.json", tmp_path / "fit.png"
    record = parsed(run("calibrate", CHAIN, "--json", "--output", saved, "--plot", image))
    assert record["model"] == "heston" and record["converged"] is True
    assert_allclose(list(record["parameters"].values()), [0.03, 2, 0.05, 0.7, -0.7], rtol=0.05)
    assert record["quotes"] == sum(row["quotes"] for row in record["expiries"])
    assert record["quotes"] + sum(record["dropped"].values()) == 170
    assert image.read_bytes().startswith(b"\x89PNG")

    fit, quotes = jc.Fit.load(saved), jc.read_quotes(CHAIN)
    assert fit.rmse == record["rmse"]
    s, side = (quotes.implied_vol + fit.residuals) * quotes.maturity**0.5, 2 * quotes.call - 1
    d = np.log(quotes.forward / quotes.strike) / s + s / 2
    price = quotes.forward * norm.cdf(side * d) - quotes.strike * norm.cdf(side * (d - s))
    price *= side * quotes.discount
    assert record["inside_bid_ask"] == np.mean((quotes.bid <= price) & (price <= quotes.ask))

    panels = plot_fit(fit, quotes).axes
    drawn = np.concatenate([axes.lines[1].get_ydata() for axes in panels])
    assert len(panels) == 5 and np.array_equal(drawn, quotes.implied_vol + fit.residuals)


def test_the_summary_names_a_bound_and_a_failure_exits_with_1(run):
    status, out, err = run("calibrate", CHAIN, "--bounds", "rho=-0.5:", "sigma=:2")
    assert (status, err) == (0, "")
    for part in ("converged", "std error", "inside bid-ask", "on a bound: rho", "Dropped:"):
        assert part in out
    status, out, _ = run("calibrate", CHAIN, "--max-steps", 1, "--json")
    assert status == 1 and json.loads(out)["converged"] is False


def test_only_a_step_limit_of_the_users_rules_out_fallback_starts(run, monkeypatch):
    monkeypatch.setattr("jaxcos.calibration.api.MAX_STEPS", 2)
    start = ("--start", "v0=0.5", "kappa=0.1", "theta=0.5", "sigma=0.1", "rho=0")

    def steps(*flags):
        _, out, _ = run("calibrate", CHAIN, *start, *flags, "--json")
        return json.loads(out)["steps"]

    assert steps("--max-steps", 2) == 2
    assert steps() > 2


def test_price_gives_blacks_put_and_its_greeks(run):
    words = "price --model black sigma=0.25 --strike 90,110 --maturity 2 --spot 100 --rate 3%"
    options = parsed(run(*words.split(), "--put", "--json"))["options"]
    for option, strike in zip(options, (90, 110), strict=True):
        s = 0.25 * 2**0.5
        d = (np.log(100 / strike) + 0.06) / s + s / 2
        put = strike * np.exp(-0.06) * norm.cdf(s - d) - 100 * norm.cdf(-d)
        found = [option[name] for name in ("price", "delta", "vega", "implied_vol")]
        assert_allclose(found, [put, -norm.cdf(-d), 100 * norm.pdf(d) * 2**0.5, 0.25], rtol=1e-7)


def test_price_takes_american_options(run):
    words = "price --model black sigma=0.25 --spot 100 --rate 5% --dividend 5% --put --american"
    words = *words.split(), "--no-greeks", "--maturity", 1, "--strike", 100, 300
    record = parsed(run(*words, "--json"))
    near, deep = record["options"]
    assert record["american"] is True
    assert_allclose([near["price"], near["implied_vol"]], [9.569445, 0.25], atol=1e-5)
    assert (deep["price"], deep["implied_vol"]) == (200, None)
    assert "American puts" in run(*words)[1]


def test_price_takes_a_contract_and_its_terms(run):
    black = "price --model black sigma=0.2 --spot 100 --r 0.1 --no-greeks"
    words = f"{black} --strike 100 --maturity 0.5 --c --contract barrier --dates 25 --lower 95"
    record = parsed(run(*words.split(), "--json"))
    assert (record["contract"], record["dates"], record["lower"]) == ("barrier", 25, 95)
    assert_allclose(record["options"][0]["price"], 6.63156, atol=1e-5)
    shown = run(*words.split(), "--knock-in", "--rebate", 2)[1]
    assert "Barrier calls, dates 25, lower 95, knock-in, rebate 2, spot 100" in shown
    record = parsed(run(*words.replace("--dates 25", "").split(), "--json"))
    assert "dates" not in record
    assert_allclose(record["options"][0]["price"], 5.716292, atol=1e-6)  # The closed form.
    times = ",".join(str(i / 10) for i in range(1, 11))
    words = f"{black} --strike 110 --p --contract bermudan --dates {times} --json"
    (option,) = parsed(run(*words.split()))["options"]
    assert_allclose([option["maturity"], option["price"]], [1, 10.479520], atol=1e-6)


def test_price_takes_asians_and_forward_starts(run):
    black = "price --model black sigma=0.2 --rate 5% --no-greeks --json --contract"
    words = f"{black} asian --dates 6 --past {'250,' * 6} --spot 100 --strike 100 --maturity 0.5"
    assert_allclose(parsed(run(*words.split()))["options"][0]["price"], 73.865871, atol=1e-6)
    options = parsed(run(*f"{black} forward-start --reset 0.5".split()))["options"]
    assert (options[0]["maturity"], options[0]["strike"]) == (0.75, 0.8)
    assert_allclose([option["implied_vol"] for option in options], 0.2, atol=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--contract forward-start --reset 2 --maturity 1", "reset must not pass maturity"),
        ("--dates 3", "--dates goes with --contract bermudan"),
        ("--contract bermudan", "needs --dates"),
        ("--contract bermudan --dates 0.5,0.2", "0.5 comes before 0.2"),
        ("--contract bermudan --dates 0.5,2 --maturity 1", "must not pass maturity"),
        ("--contract bermudan --dates 3 --forward 100", "need spot"),
        ("--contract barrier --dates 3 --lower 90 --upper 80", "lower must be below upper"),
        ("--contract barrier --american", "not allowed with"),
    ],
)
def test_price_names_bad_terms(run, words, message):
    status, _, said = run("price", *words.split())
    assert status == 2 and message in said


def test_price_takes_a_saved_fit_or_nothing(run, monkeypatch):
    # The pricer has tests of its own, and Heston's Greeks are slow to compile.
    def greeks(model, strike, maturity, **market):
        assert model == jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7) and market["spot"] == 100
        return jc.Greeks(*[np.full((maturity.size, strike.size), 25.0)] * 8, model)

    monkeypatch.setattr(cli.price, "greeks", greeks)
    status, out, _ = run("price")
    assert status == 0 and "gamma" in out and len(out.splitlines()) == 4 + 15
    record = parsed(run("price", "--fit", FROZEN, "--strike", 95, "--spot", 100, "--json"))
    assert record["parameters"]["kappa"] == 1.5 and len(record["options"]) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("calibrate missing.csv", "missing.csv"),
        ("calibrate FROZEN", ""),
        ("calibrate CHAIN --model sabr", "'sabr' is not one of black, heston"),
        ("calibrate CHAIN --fixed kapa=1", "'kapa'"),
        ("calibrate CHAIN --fixed kappa=1,5", "one number"),
        ("calibrate CHAIN --bounds rho=1", "NAME=LOW:HIGH"),
        ("calibrate CHAIN --start v0=0.1", "Heston needs kappa=VALUE"),
        ("calibrate CHAIN --rate 5", "percentage"),
        ("calibrate CHAIN --output CHAIN", "would overwrite the quotes"),
        ("calibrate CHAIN --output no/such/fit.json", "no/such/fit.json"),
        ("calibrate CHAIN --plot fit.doc", ".png"),
        ("calibrate CHAIN --prior FROZEN --model bates", "holds a Heston"),
        ("calibrate CHAIN --prior-weight 1", "goes with --prior"),
        ("price --model bates", "Bates needs v0=VALUE"),
        ("price --model black sigma=-1", "sigma must be"),
        ("price --model black sigma=0,2", "one number"),
        ("price --model black vol=0.2", "has no vol"),
        ("price --fit CHAIN", "not a saved fit"),
        ("price --fit FROZEN --strike 2500", "--spot or --forward"),
        ("price --strike -5", "strike must be"),
        ("price --maturity nan", "not a finite number"),
        ("price --spot 100 --forward 100", "not both"),
        ("price --forward 100 --rate 0.02", "with forward, give discount"),
    ],
)
def test_bad_input_gets_one_line(run, words, message):
    status, out, err = run(*({"CHAIN": CHAIN, "FROZEN": FROZEN}.get(w, w) for w in words.split()))
    assert (status, out) == (2, "")
    assert err.startswith("jaxcos: error: ") and message in err and err.count("\n") == 1


def test_the_yfinance_file_is_told_what_it_lacks(run, market):
    status, _, err = run("calibrate", market / "yfinance_spx_2026-03-16.csv")
    assert status == 2 and "--quote-date" in err and "--rate" in err


def test_every_keyword_of_the_reader_is_a_flag(run, capsys):
    with pytest.raises(SystemExit):
        run("calibrate", "--help")
    usage = capsys.readouterr().out
    for name in list(inspect.signature(jc.read_quotes).parameters)[1:]:
        assert f"--{name.replace('_', '-')}" in usage


def test_a_terminal_gets_progress(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = run("calibrate", CHAIN, "--json")
    assert status == 0 and json.loads(out) and "Fitting" in err


@pytest.mark.slow
def test_the_module_runs_with_a_cache_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    done = python("-m", "jaxcos", "price", "--strike", 0, XDG_CACHE_HOME=str(tmp_path / "file"))
    assert done.returncode == 2 and done.stderr.startswith("jaxcos: error: strike must be")


def test_jaxs_own_cache_settings_win(tmp_path, monkeypatch):
    updates = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "5")
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    monkeypatch.setattr(
        type(jax.config),
        "values",
        {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": "gs://elsewhere"},
    )
    cli.configure_jax()
    assert updates == {"jax_enable_x64": True} and not list(tmp_path.iterdir())


def test_version(run, capsys):
    with pytest.raises(SystemExit) as ended:
        run("--version")
    assert ended.value.code == 0
    assert capsys.readouterr().out == f"jaxcos 0.2.0 (JAX {jax.__version__})\n"


@pytest.mark.slow
def test_a_fit_goes_to_standard_output_in_float32_with_a_cache_that_others_can_write(tmp_path):
    (tmp_path / "jaxcos").mkdir()
    (tmp_path / "jaxcos").chmod(0o777)
    words = ("-m", "jaxcos", "calibrate", CHAIN, "--model", "black", "--output", "/dev/stdout")
    done = python(*words, XDG_CACHE_HOME=str(tmp_path), JAX_ENABLE_X64="0")
    record, end = json.JSONDecoder().raw_decode(done.stdout)
    quotes = jc.read_quotes(CHAIN)
    mean = np.average(quotes.implied_vol, weights=quotes.weight)
    assert record["parameters"]["sigma"] == pytest.approx(mean, rel=1e-2)
    assert "Black fit to" in done.stdout[end:] and done.returncode == 0
    assert "float32" in done.stderr and "others can write" in done.stderr
    assert not any((tmp_path / "jaxcos").iterdir())


def test_a_tpu_is_not_asked_for_float64(monkeypatch):
    updates = {}
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    monkeypatch.setattr(type(jax.config), "values", {"jax_enable_compilation_cache": False})
    cli.configure_jax()
    assert not updates


@pytest.mark.parametrize("command", ["calibrate", "price --fit"])
def test_control_characters_from_a_file_are_escaped(run, tmp_path, command):
    evil, path = "\x1b]0;x\x07\x9b2J\u202e", tmp_path / "name\x1b[2J"
    if command == "calibrate":
        path.write_text(f"underlying,strike,T,iv\nA{evil},1,1,0.2\nB,1,1,0.2\n", encoding="utf-8")
    else:
        path.write_text(json.dumps(json.loads(FROZEN.read_text()) | {"model": evil}))
    status, _, err = run(*command.split(), path)
    assert status == 2 and "\\x1b" in err and err.rstrip("\n").isprintable()
