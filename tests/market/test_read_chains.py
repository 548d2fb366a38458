"""Synthetic files in the layouts that users bring, against the numbers they were made from."""

import gzip
import io
import json
import re
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from scipy.stats import norm

from jaxcos import AccuracyWarning, read_quotes
from jaxcos.market.files.sheet import MAX_BYTES

CHAINS = Path(__file__).parents[1] / "data" / "chains"
CONTROL = pd.read_csv(CHAINS / "control.csv")
CARRY = {"spot": 100, "rate": 0.04, "dividend": 0.01}
STRIKES = np.arange(80, 121, 5)
MARCH = CONTROL[CONTROL.expiry == "2025-03-21"]
YEARS = CONTROL.expiry.map({"2025-03-21": 74, "2025-06-20": 165}) / 365
FORWARD = 100 * np.exp(0.03 * YEARS)
MID = (CONTROL.bid + CONTROL.ask) / 2


def smile(strike, forward):
    k = np.log(strike / forward)
    return 0.2 - 0.1 * k + 0.3 * k**2


VOL = smile(CONTROL.strike, FORWARD)


def black(forward, strike, years, vol, call):
    sign, total = np.where(call, 1, -1), vol * np.sqrt(years)
    d1 = np.log(forward / strike) / total + total / 2
    return sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - total)))


def check(quotes, days=(74, 165), strikes=STRIKES, spot=100):
    """Asserts that the quotes are the chain of `control.csv`, or the stated part of it."""
    years, strike = np.repeat(days, len(strikes)) / 365, np.tile(strikes, len(days))
    forward = spot * np.exp(0.03 * years)
    np.testing.assert_allclose(quotes.maturity, years, rtol=1e-5)
    np.testing.assert_allclose(quotes.strike, strike)
    np.testing.assert_allclose(quotes.forward, forward, rtol=1e-5)
    np.testing.assert_allclose(quotes.implied_vol, smile(strike, forward), atol=1e-4)


def noted(quotes, pattern):
    return any(re.search(pattern, note) for note in quotes.notes)


def text(name):
    return (CHAINS / name).read_text()


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(files, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return io.BytesIO(buffer.getvalue())


def occ(chain, root="XYZ"):
    day = pd.to_datetime(chain.expiry).dt.strftime("%y%m%d")
    return root + day + chain.type.str[0].str.upper() + (chain.strike * 1000).map("{:08}".format)


@pytest.mark.parametrize(
    ("name", "options", "part"),
    [
        ("control.csv", {}, {}),
        ("control.csv.gz", {}, {}),
        ("control.zip", {}, {}),
        ("control.json", {}, {}),
        ("cboe_2024_title.csv", {}, {}),
        ("omon.xlsx", {}, {}),
        ("type_codes.csv", {}, {}),
        ("wrong_forward_column.csv", {}, {}),
        ("adjusted_unmarked.csv", {}, {"strikes": [90, 100, 110]}),
        ("bid_ask_are_vols.csv", {}, {"strikes": 40 * STRIKES, "spot": 4000}),
        ("barchart_one_expiry.csv", {"expiry": "2025-03-21"}, {"days": [74]}),
        ("control.csv", {"expiry": "20 June 2025"}, {"days": [165]}),
        (
            "nse_one_expiry.csv",
            {"expiry": "2025-03-21", "quote_date": "2025-01-06"},
            {"days": [74], "strikes": np.arange(20_000, 28_001, 1000), "spot": 24_000},
        ),
    ],
)
def test_the_standard_chain(name, options, part):
    check(read_quotes(CHAINS / name, **options), **part)


@pytest.mark.parametrize(
    ("name", "options", "forward", "days", "vol", "count"),
    [
        ("coin_with_rate.csv", {}, 66_000, 298, 0.6, 9),
        ("coin_with_rate.csv", {"rate": 0.05}, 66_000, 298, 0.6, 9),
        ("adjusted_flagged.csv", {}, 50, 182, 0.3, 11),
        ("am_pm_root.csv", {}, 5000, 4, 0.2, 9),
        ("am_pm_flag.csv", {}, 5000, 4, 0.2, 9),
        ("zone_name.csv", {}, 100, 25 / 24, 0.2, 3),
        ("zone_offset.csv", {}, 100, 25 / 24, 0.2, 3),
    ],
)
def test_flat_smiles(name, options, forward, days, vol, count):
    quotes = read_quotes(CHAINS / name, **options)
    np.testing.assert_allclose(quotes.forward, forward, rtol=1e-5)
    np.testing.assert_allclose(quotes.maturity * 365, days)
    np.testing.assert_allclose(quotes.implied_vol, [vol] * count, atol=5e-5)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("wrong_forward_column.csv", r"'forward_price'.*92.603.*parity gives 101.36.*columns="),
        ("adjusted_unmarked.csv", "165 days has two series.*235"),
        ("adjusted_flagged.csv", "corporate action"),
        ("bid_ask_are_vols.csv", "'Bid' and 'Ask' hold vols"),
        ("expiry_against_symbol.csv", "2025-01-07 where a symbol has 2025-01-08"),
        ("coin_tardis.csv", "in coin"),
    ],
)
def test_a_contradiction_that_the_table_resolves_is_noted(name, note):
    assert noted(read_quotes(CHAINS / name), note)


def test_far_strikes_at_the_minimum_tick_are_read_as_they_are():
    quotes, raw = read_quotes(path := CHAINS / "penny_wings.csv"), pd.read_csv(path)
    prices = black(100, quotes.strike, quotes.maturity, quotes.implied_vol, quotes.call)
    np.testing.assert_allclose(prices, (raw.bid + raw.ask) / 2, rtol=1e-7)


# Packed files, JSON and Parquet

RECORDS = CONTROL.to_dict("records")
SIDES = {
    f"{side}s": rows.drop(columns="type").to_dict("records")
    for side, rows in CONTROL.groupby("type")
}
PACKED = {
    "gzipped JSON": io.BytesIO(gzip.compress(text("control.json").encode())),
    "a zipped workbook": zipped({"omon.xlsx": (CHAINS / "omon.xlsx").read_bytes()}),
    "a zip with other files": zipped(
        {"a/chain.CSV": text("control.csv"), "__MACOSX/a/._chain.csv": b"\0\5", "terms.pdf": b"\0"}
    ),
    "an API's answer": io.StringIO(json.dumps({"id": 1, "errors": [], "data": {"rows": RECORDS}})),
    "lists of calls and puts": io.StringIO(json.dumps({"result": [{"options": [SIDES]}]})),
    "a record on each line": io.StringIO("\n".join(map(json.dumps, RECORDS))),
    "records that hold lists": io.StringIO(
        json.dumps([row | {"trades": [{"size": 1}, {"size": 2}]} for row in RECORDS])
    ),
    "pandas' JSON": io.StringIO(CONTROL.to_json()),
}


@pytest.mark.parametrize("name", PACKED)
def test_containers(name):
    check(read_quotes(PACKED[name]))


def test_one_file_is_picked_out_of_an_archive():
    files = {"all.csv": text("control.csv"), "march.csv": MARCH.to_csv()}
    with pytest.raises(ValueError, match=r"'all.csv', 'march.csv'.*sheet="):
        read_quotes(zipped(files))
    check(read_quotes(zipped(files), sheet="march.csv"), days=[74])


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    chain = CONTROL.assign(expiry=pd.to_datetime(CONTROL.expiry), book=[[1.0]] * len(CONTROL))
    chain.set_index("strike").to_parquet(path := tmp_path / "chain.parquet")
    check(read_quotes(path))
    with pytest.raises(ValueError, match="not a readable Parquet"):
        read_quotes(io.BytesIO(path.read_bytes()[:-9]))
    with pytest.raises(ValueError, match="limit is 500,000 rows"):
        read_quotes(io.BytesIO(pd.DataFrame({"strike": np.zeros(500_001)}).to_parquet()))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="need pyarrow"):
        read_quotes(path)


def test_the_size_limit_stops_unpacking():
    packed = gzip.compress(bytes(MAX_BYTES // 10), 1) * 200
    archive = zipped({"chain.csv": bytes(MAX_BYTES + 1)})
    tracemalloc.start()
    try:
        for source in (io.BytesIO(packed), archive):
            with pytest.raises(ValueError, match="limit is 50,000,000 bytes, unpacked"):
                read_quotes(source)
        assert tracemalloc.get_traced_memory()[1] < 3 * MAX_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((CHAINS / "control.csv.gz").read_bytes()[:-30], "not a readable gzip"),
        ((CHAINS / "control.zip").read_bytes()[:-30], "not a readable .* zip archive"),
        (gzip.compress((CHAINS / "control.csv.gz").read_bytes()), "neither text"),
        (zipped({"a.csv": "1"}, zipfile.ZIP_BZIP2).read(), "unusual compression"),
        (text("control.json")[:-30].encode(), "not valid JSON"),
        (b'{"error": "rate limit"}', "no list of records"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_containers(content, message):
    with pytest.raises(ValueError, match=message):
        read_quotes(io.BytesIO(content))


# Coins

TARDIS = pd.read_csv(CHAINS / "coin_tardis.csv")


def check_coin(quotes, rows=TARDIS):
    own = rows.drop_duplicates(["expiration", "strike_price"])
    np.testing.assert_allclose(quotes.strike, own.strike_price)
    np.testing.assert_allclose(quotes.forward, own.underlying_price, rtol=1e-5)
    np.testing.assert_allclose(quotes.implied_vol, own.mark_iv / 100, atol=1e-4)


def coin_symbols(root):
    day = pd.to_datetime(TARDIS.expiration, unit="us").dt.strftime("-%y%m%d-")
    return root + day + TARDIS.strike_price.astype(str) + TARDIS.symbol.str[-2:]


@pytest.mark.parametrize("name", ["coin_futures_price.csv", "coin_tardis.csv"])
def test_prices_in_coin(name):
    check_coin(read_quotes(CHAINS / name))


def test_prices_in_coin_give_their_own_forwards():
    okx = {"instId": coin_symbols("BTC-USD"), "bidPx": TARDIS.bid_price, "askPx": TARDIS.ask_price}
    check_coin(read_quotes(pd.DataFrame(okx).assign(ts=1736150400000)))


@pytest.mark.parametrize("without", [["symbol"], ["bid_iv", "ask_iv", "mark_iv"]])
def test_calls_in_coin_are_recognised_by_their_vols_or_their_symbols(without):
    calls = TARDIS[TARDIS.type == "call"].drop(columns=without)
    check_coin(read_quotes(calls.rename(columns={"underlying_price": "forward"})))


def test_a_coin_s_options_in_dollars_are_not_converted():
    prices = {n: TARDIS[n] * TARDIS.underlying_price for n in ("bid_price", "ask_price")}
    dollars = TARDIS.assign(**prices).rename(columns={"symbol": "instrument_name"})
    check_coin(read_quotes(dollars))
    check_coin(read_quotes(dollars[dollars.type == "call"]))


def test_prices_in_coin_follow_a_forward_that_parity_corrects():
    check_coin(read_quotes(TARDIS.assign(underlying_price=98_000)))


def test_binance_s_last_hour():
    prices = {f"best_{n}": TARDIS[n] * TARDIS.underlying_price for n in ("bid_price", "ask_price")}
    last = pd.DataFrame(
        {"date": "2025-01-06", "hour": "07", "symbol": coin_symbols("BTC"), **prices}
    )
    last = last.assign(strike=last.symbol.str[4:-2], best_buy_iv="", mark_iv=TARDIS.mark_iv / 100)
    earlier = last.assign(hour="00", best_ask_price=last.best_ask_price * 2)
    check_coin(read_quotes(io.StringIO(pd.concat([earlier, last]).to_csv(index=False))))


# Downloads of one expiry


def test_barchart_s_footer_and_file_name(tmp_path):
    rows = text("barchart_one_expiry.csv").replace("01/06/2025", "10:32 CT", 3)
    footer = '"Downloaded from Barchart.com as of 01-06-2025 04:52pm CST"\n'
    with pytest.raises(ValueError, match=r"expiry= \(--expiry\)"):
        read_quotes(io.StringIO(rows + footer))
    with pytest.raises(ValueError, match="lacks a quote date"):
        read_quotes(io.StringIO(rows), expiry="2025-03-21")
    check(read_quotes(io.StringIO(rows + footer), expiry="2025-03-21"), days=[74])
    for name in ("xyz-options-exp-2025-03-21-monthly", "xyh25-options-exp-03_21_25-show-all"):
        check(read_quotes(saved(tmp_path / f"{name}-stacked-01-06-2025.csv", rows)), days=[74])


def test_barchart_s_futures_options_side_by_side():
    lines = ["Type,Last,Open Int,Premium,Strike,Type,Last,Open Int,Premium"]
    for strike, call, put in zip(STRIKES, MID[:18:2], MID[1:18:2], strict=True):
        lines += [f"Call,{call}s,1,{call * 50},{strike},Put,{put}s,1,{put * 50}"]
    lines += ["Downloaded from Barchart.com as of 01-06-2025 04:52pm CST"]
    check(read_quotes(io.StringIO("\n".join(lines)), expiry="2025-03-21"), days=[74])


def test_nse_by_its_file_name_and_without_its_first_line(tmp_path):
    rows = text("nse_one_expiry.csv").partition("\n")[2]
    path = saved(tmp_path / "option-chain-ED-NIFTY-21-Mar-2025.csv", rows)
    quotes = read_quotes(path, quote_date="2025-01-06")
    check(quotes, days=[74], strikes=np.arange(20_000, 28_001, 1000), spot=24_000)


# Bloomberg and Excel


@pytest.mark.parametrize("name", ["ovdv_spot_once.csv", "ovdv_spot_every_row.csv"])
def test_ovdv(name):
    quotes, raw = read_quotes(CHAINS / name), pd.read_csv(CHAINS / name)
    np.testing.assert_allclose(quotes.implied_vol, raw.iloc[:, 7:].to_numpy().ravel() / 100)
    np.testing.assert_allclose(quotes.strike, [4000, 4500, 4750, 5000, 5250, 5500, 6000] * 3)
    np.testing.assert_allclose(quotes.forward, raw.ImplFwd.repeat(7))
    np.testing.assert_allclose(quotes.discount, np.exp(-0.04 * np.repeat([90, 181, 365], 7) / 365))


def test_ovdv_with_its_strikes_under_the_percentages():
    rows = "Expiry,ImplFwd,90%,100%,110%\n,,4500,5000,5500\n3M,5037,22,20,19\n1Y,5152,23,21,20\n"
    quotes = read_quotes(io.StringIO(rows))
    np.testing.assert_allclose(quotes.strike, [4500, 5000, 5500] * 2)
    np.testing.assert_allclose(quotes.implied_vol, [0.22, 0.2, 0.19, 0.23, 0.21, 0.2])


def test_omon_s_headings_give_forwards_and_rates():
    lines = ["Calls,,,,,Puts", ",".join(["Ticker,Strike,Bid,Ask,IVM"] * 2)]
    lines += ["21-Mar-25 (74d); CSize 100; R 4.00; IFwd 100.61,,,,," * 2]
    for call, put in zip(MARCH[::2].itertuples(), MARCH[1::2].itertuples(), strict=True):
        sides = [
            f"XYZ US 3/21/25 {s}{str(o.strike)[:2]} Equity,{o.strike},{o.bid},{o.ask},0"
            for s, o in (("C", call), ("P", put))
        ]
        lines += [",".join(sides)]
    check(quotes := read_quotes(io.StringIO("\n".join(lines))), days=[74])
    assert set(quotes.forward) == {100.61}
    np.testing.assert_allclose(quotes.discount, np.exp(-0.04 * 74 / 365), rtol=1e-14)


def test_rows_under_an_unreadable_heading_do_not_join_the_block_above():
    rows = pd.read_excel(CHAINS / "omon.xlsx", header=None).to_csv(header=False, index=False)
    check(read_quotes(io.StringIO(rows.replace(" (74d)", "\xa0(74d)"))))
    with pytest.warns(AccuracyWarning, match="18 incomplete"):
        check(read_quotes(io.StringIO(rows.replace("20-Jun-25", "June"))), days=[74])


def test_percent_cells():
    quotes = read_quotes(CHAINS / "percent_cells.xlsx")
    np.testing.assert_allclose(quotes.strike, [1.143, 1.27, 1.397] * 2)
    np.testing.assert_allclose(quotes.implied_vol, [0.11, 0.1, 0.105, 0.12, 0.11, 0.115])


@pytest.mark.parametrize("number_format", ["General", "yyyy-mm-dd"])
def test_dates_counted_from_1904(number_format):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    days = (pd.to_datetime(CONTROL.expiry) - pd.Timestamp("1904-01-01")).dt.days
    for row in [CONTROL.columns, *CONTROL.assign(expiry=days).to_numpy()]:
        book.active.append([*row])
    for cell in book.active["B"]:
        cell.number_format = number_format
    book.save(file := io.BytesIO())
    check(read_quotes(io.BytesIO(file.getvalue())))


@pytest.mark.parametrize(
    ("stamp", "hours"),
    [
        ("2024-03-04 15:00 ET", 25),
        ("2024-03-04 15:00 EDT", 26),
        ("2024-03-04 15:00 America/Chicago", 24),
        ("2024-03-04 15:00 UTC+05:30", 35.5),
        ("2024-03-04T15:00:00+01:00", 31),
        ("2024-03-04 15:00", 30),
    ],
)
def test_time_zones(stamp, hours):
    quotes = read_quotes(io.StringIO(text("zone_name.csv").replace("2024-03-04 15:00 EST", stamp)))
    np.testing.assert_allclose(quotes.maturity * 365 * 24, hours)


@pytest.mark.parametrize("zone", ["EST", "CST"])
def test_a_time_without_a_zone_takes_the_other_s(zone):
    rows = text("zone_name.csv").replace("EST", zone).replace(":00Z", "")
    np.testing.assert_allclose(read_quotes(io.StringIO(rows)).maturity * 365 * 24, 30)


def test_an_ambiguous_zone_is_not_guessed():
    rows = text("zone_name.csv").replace("EST", "CST")
    with pytest.raises(ValueError, match=r"'CST'.*quote_date="):
        read_quotes(io.StringIO(rows))
    quotes = read_quotes(io.StringIO(rows), quote_date="2024-03-04 15:00-06:00")
    np.testing.assert_allclose(quotes.maturity, 1 / 365)


# Vols by delta


def deltas(quotes, spot, convention):
    """The call's and the put's delta at each strike, by their textbook formulas."""
    total = quotes.implied_vol * np.sqrt(quotes.maturity)
    d = np.log(quotes.forward / quotes.strike) / total + total / 2
    scale = quotes.forward * quotes.discount / spot if "spot" in convention else 1.0
    if "-pa" in convention:
        d, scale = d - total, scale * quotes.strike / quotes.forward
    return scale * norm.cdf(d), -scale * norm.cdf(-d)


@pytest.mark.parametrize("convention", ["spot", "forward", "spot-pa", "forward-pa"])
def test_risk_reversals_and_butterflies(convention):
    quotes = read_quotes(CHAINS / "fx_delta.csv", delta=convention)
    np.testing.assert_allclose(quotes.implied_vol, [0.105, 0.1, 0.1] * 3)
    np.testing.assert_allclose(quotes.forward, 1.2 * np.exp(0.02 * np.repeat([1 / 12, 0.25, 1], 3)))
    call, put = deltas(quotes, 1.2, convention)
    np.testing.assert_allclose([-put[::3], call[2::3]], 0.25, rtol=1e-12)
    np.testing.assert_allclose(call[1::3], -put[1::3], rtol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_any_smile_by_delta_has_its_deltas(seed):
    random = np.random.default_rng(seed)
    convention = ["spot-atmf", "forward-atms", "spot-pa-atmf", "forward-pa-atms"][seed % 4]
    vols = random.uniform(0.04, 0.4) * random.uniform(0.9, 1.1, 5)
    frame = pd.DataFrame([vols * 100], columns=["10D Put", "25P", "ATM", "call_25d", "10Δ Call"])
    spot, (rate, dividend) = random.uniform(0.5, 150), random.uniform(-0.005, 0.01, 2)
    tenor = frame.assign(tenor=f"{random.integers(1, 18)}M")
    quotes = read_quotes(tenor, delta=convention, spot=spot, rate=rate, dividend=dividend)
    call, put = deltas(quotes, spot, convention)
    np.testing.assert_allclose([*put[:2], *call[3:]], [-0.1, -0.25, 0.25, 0.1], rtol=1e-11)
    np.testing.assert_allclose(quotes.implied_vol, vols)
    assert quotes.strike[2] == (quotes.forward[2] if "atmf" in convention else spot)


def test_bids_and_asks_by_delta_give_their_mids():
    rows = "Exp,ATM,,25D RR,,25D BF,\n,Bid,Ask,Bid,Ask,Bid,Ask\n1M,9.8,10.2,-0.6,-0.4,0.2,0.3\n"
    quotes = read_quotes(io.StringIO(rows), delta="forward", forward=1.2)
    np.testing.assert_allclose(quotes.implied_vol, [0.105, 0.1, 0.1])


FX = pd.read_csv(CHAINS / "fx_delta.csv")
DATED = CONTROL.assign(symbol=occ(CONTROL))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FX, {}, r"by delta: name the convention with delta= \(--delta\)"),
        (FX, {"delta": "pips"}, "is 'pips', but must be 'spot' or 'forward'"),
        (FX.drop(columns="bf_25"), {"delta": "spot"}, "both a risk reversal and a butterfly"),
        (FX.assign(atm_vol=190), {"delta": "spot-pa"}, "no strike has the delta quoted at 1 years"),
        (FX.drop(columns="spot").assign(fwd=1.2), {"delta": "spot"}, "needs the spot"),
        (FX.drop(columns="r_dom").assign(fwd=1.2), {"delta": "spot"}, "need the domestic"),
        (FX, {"expiry": "2025-03-21"}, "'tenor' holds none"),
        (CONTROL, {"delta": "spot"}, "this table has strikes"),
        (CONTROL, {"expiry": "2025-03-20"}, "the table has 2025-03-21, 2025-06-20"),
        (CONTROL, {"expiry": "March"}, r"expiry= \(--expiry\) must be a date"),
        (CONTROL.assign(type=[1, 1, 2, 2] * 9), {}, "do not show which options are calls"),
        (CONTROL.assign(ticker=["A\x1b[2J", "B"] * 18), {}, r"'A\\x1b\[2J, B'"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_messages(source, options, message):
    with pytest.raises(ValueError, match=message):
        read_quotes(source, **options)


# Types, series and calls alone


@pytest.mark.parametrize("codes", [(1, 2), (2, 1), (0, 1), (1, 0)])
def test_the_prices_show_which_code_is_the_call(codes):
    check(read_quotes(CONTROL.assign(type=codes * 18).sample(frac=1, random_state=0)))


@pytest.mark.parametrize(
    "without", [["ss_flag"], ["symbol"], ["ss_flag", "secid", "ticker"], ["ss_flag", "symbol"]]
)
def test_any_one_sign_of_an_adjusted_series_will_do(without):
    rows = pd.read_csv(CHAINS / "adjusted_flagged.csv").drop(columns=without)
    quotes = read_quotes(rows, spot=50)
    np.testing.assert_allclose(quotes.implied_vol, [0.3] * 11, atol=5e-5)


def test_an_adjusted_series_can_be_picked_by_its_root():
    quotes = read_quotes(CHAINS / "adjusted_flagged.csv", underlying="XYZ1")
    np.testing.assert_allclose(quotes.forward, [56] * 4, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_two_series_with_no_mark_at_all(seed):
    rows = pd.read_csv(CHAINS / "am_pm_flag.csv").drop(columns="am_settlement")
    quotes = read_quotes(rows.sample(frac=1, random_state=seed))
    np.testing.assert_allclose(quotes.implied_vol, [0.2] * 9, atol=5e-5)
    assert noted(quotes, "two unmarked series")


def test_a_stray_root_does_not_displace_the_main_one():
    rows = io.StringIO(text("am_pm_root.csv").replace(",SPX,", ",SXZ,", 1))
    np.testing.assert_allclose(read_quotes(rows).implied_vol, [0.2] * 9, atol=5e-5)


def test_two_forwards_and_nothing_to_choose_by():
    rows = pd.read_csv(CHAINS / "adjusted_unmarked.csv").drop(columns="underlying_close")[6:]
    with pytest.warns(AccuracyWarning, match=r"two series.*spot= \(--spot\)"):
        read_quotes(rows)
    check(read_quotes(rows, spot=100, rate=0.04), days=[165], strikes=[90, 100, 110])


def test_calls_alone_keep_the_strikes_whose_vols_the_spread_determines():
    quotes = read_quotes(CHAINS / "calls_only.csv", **CARRY)
    assert quotes.strike.tolist() == [*STRIKES[1:], *STRIKES]
    np.testing.assert_allclose(quotes.implied_vol, smile(quotes.strike, quotes.forward), atol=2e-4)
    assert np.array_equal(quotes.call, quotes.strike >= quotes.forward)
    prices = black(quotes.forward, quotes.strike, quotes.maturity, quotes.implied_vol, quotes.call)
    np.testing.assert_allclose(
        [quotes.bid + 0.02, quotes.ask - 0.02], [prices * quotes.discount] * 2
    )


def test_puts_alone():
    puts = CONTROL.assign(bid=MID - 0.001, ask=MID + 0.001)[CONTROL.type == "put"]
    check(read_quotes(puts, **CARRY))


# Contradictions


@pytest.mark.parametrize("unit", [1, 100])
def test_bids_and_asks_alike_for_call_and_put_are_vols(unit):
    sides = {"bid": (VOL - 0.002) * unit, "ask": (VOL + 0.002) * unit}
    check(read_quotes(CONTROL.assign(**sides), **CARRY))


def test_an_expiry_against_its_symbol():
    path = CHAINS / "expiry_against_symbol.csv"
    np.testing.assert_allclose(read_quotes(path).maturity, 2 / 365)
    np.testing.assert_allclose(read_quotes(path, columns={"expiry": "expiry"}).maturity, 1 / 365)


def test_strikes_in_thousandths_are_recognised_by_their_symbols():
    check(read_quotes(DATED.assign(strike=DATED.strike * 1000)))


def test_a_forward_column_is_kept_if_the_user_names_it():
    quotes = read_quotes(CONTROL.assign(fwd=FORWARD + 2), columns={"forward": "fwd"})
    np.testing.assert_allclose(np.unique(quotes.forward), FORWARD.unique() + 2)
    assert noted(quotes, "parity gives .* column was used")


TERM = pd.DataFrame({"days": np.repeat([30, 60, 90], 3), "strike": [95, 100, 105] * 3})
TERM = TERM.assign(forward=100, iv=0.2)
CALLS = CONTROL[CONTROL.type == "call"]
VOLS_FOR_PRICES = CALLS.assign(bid=VOL - 0.002, ask=VOL + 0.002)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CONTROL.assign(iv=VOL), {"quote_date": "2024-07-01"}, "where 'iv' has .*quote_date="),
        (CONTROL.assign(iv=VOL * 150), {}, "prices give vols near 20.*where 'iv' has 30"),
        (CONTROL.drop(columns=["bid", "ask"]).assign(last=MID, iv=VOL * 2), {}, "'iv' has 40"),
        (CONTROL, {"forward": 95}, "forward of 95 in 74 days.*leave out forward="),
        (CONTROL, CARRY | {"spot": 96}, "parity gives 100.61: leave out dividend="),
        (CONTROL.assign(spot=130), {}, "100.61, is far from the spot of 130"),
        (TERM.assign(spot=110), {}, "100, is far from the spot of 110"),
        (TERM.assign(forward=np.repeat([100, 115, 101], 3)), {}, "forward in 60 days is 115"),
        (TERM.assign(iv=np.repeat([0.2, 0.4, 0.21], 3)), {}, "vol in 60 days is 0.4, but 0.2"),
        (DATED.assign(expiry="2025-04-01"), {}, "symbols were used.*'expiry' in columns="),
        (DATED.assign(strike=DATED.strike + 1), {}, "36 strikes in 'strike' differ"),
        (DATED.assign(symbol=DATED.symbol.str.replace("P", "C")), {}, "18 types in 'type' differ"),
        (VOLS_FOR_PRICES, CARRY, "'bid' and 'ask' are outside the no-arbitrage bounds"),
        (CONTROL.assign(bid=CONTROL.bid.where(CONTROL.strike == 100, 0)), {}, "Only 2 of 18"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_contradiction_is_warned_of_and_noted(source, options, message):
    with pytest.warns(AccuracyWarning) as caught:
        quotes = read_quotes(source, **options)
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert noted(quotes, message)


@pytest.mark.parametrize("seed", range(16))
def test_consistent_chains_are_read_without_a_warning_in_dollars_or_in_coin(seed):
    random = np.random.default_rng(seed)
    spot, level = 10 ** random.uniform(1, 5), random.uniform(0.1, 0.9)
    rate, carry = random.uniform(-0.01, 0.12), random.uniform(-0.05, 0.12)
    edges = [np.unique(random.integers(3, 1100, 5)), np.linspace(-2, 2, 14), ["C", "P"]]
    rows = pd.MultiIndex.from_product(edges, names=["days", "z", "type"]).to_frame(index=False)
    years = rows.days / 365
    forward, vol = spot * np.exp(carry * years), level * (1 - 0.08 * rows.z + 0.02 * rows.z**2)
    rows["strike"] = forward * np.exp(rows.z * level * np.sqrt(years))
    unit = 1 / forward if seed % 2 else np.exp(-rate * years)
    mid = unit * black(forward, rows.strike, years, vol, rows.type == "C")
    mid *= random.uniform(0.999, 1.001, len(mid))
    rows = rows.assign(bid=0.99 * mid, ask=1.01 * mid, iv=vol, spot=spot)
    rows = rows.assign(forward=forward) if seed % 4 < 2 else rows
    quotes = read_quotes(rows.sample(frac=1, random_state=seed), rate=rate)
    np.testing.assert_allclose(quotes.forward, forward[::2], rtol=1e-3)
    np.testing.assert_allclose(quotes.implied_vol, vol[::2], rtol=5e-3)
