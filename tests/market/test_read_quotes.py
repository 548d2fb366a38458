"""Synthetic chains, priced here by Black's formula, written in each layout and read back."""

import io
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from jaxcos.market import read_quotes
from jaxcos.market.files.sheet import MAX_BYTES

TODAY = pd.Timestamp("2024-03-04")
SPOT, RATE, DIVIDEND = 5000.0, 0.05, 0.015
CARRY = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}
STRIKES = np.arange(4600.0, 5401.0, 100.0)


def smile(strike, maturity):
    return 0.2 - 0.3 * np.log(strike / SPOT) + 0.02 * maturity


def black(forward, strike, maturity, vol, call):
    sign, total = np.where(call, 1, -1), vol * np.sqrt(maturity)
    d1 = np.log(forward / strike) / total + total / 2
    return sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - total)))


def make_chain(today=TODAY, days=(46, 109, 291), strikes=STRIKES, rate=RATE):
    levels = {"days": days, "strike": strikes, "type": ["C", "P"]}
    rows = pd.MultiIndex.from_product(levels.values(), names=[*levels]).to_frame(index=False)
    years = rows.days / 365
    forward, vol = SPOT * np.exp((rate - DIVIDEND) * years), smile(rows.strike, years)
    mid = np.exp(-rate * years) * black(forward, rows.strike, years, vol, rows.type == "C")
    expiry = today + pd.to_timedelta(rows.pop("days"), "D")
    return rows.assign(quote_date=today, expiry=expiry, bid=mid * 0.99, ask=mid * 1.01)


CHAIN = make_chain()
YEARS = (CHAIN.expiry - TODAY).dt.days / 365
MID = (CHAIN.bid + CHAIN.ask) / 2
FORWARD = SPOT * np.exp((RATE - DIVIDEND) * YEARS)
VOLS = pd.DataFrame({"maturity": YEARS, "strike": CHAIN.strike, "iv": smile(CHAIN.strike, YEARS)})
VOLS = VOLS[::2]
GRID = VOLS.pivot(index="maturity", columns="strike", values="iv")


def check(quotes, days=(46, 109, 291), rate=RATE):
    """Asserts that the quotes have the market and the smile from which `make_chain` priced."""
    years, strike = np.repeat(days, 9) / 365, np.tile(STRIKES, len(days))
    np.testing.assert_allclose(quotes.maturity, years, rtol=1e-12)
    np.testing.assert_allclose(quotes.strike, strike, rtol=1e-12)
    np.testing.assert_allclose(quotes.forward, SPOT * np.exp((rate - DIVIDEND) * years), rtol=1e-9)
    np.testing.assert_allclose(quotes.discount, np.exp(-rate * years), rtol=1e-9)
    np.testing.assert_allclose(quotes.implied_vol, smile(strike, years), rtol=1e-8)
    assert np.array_equal(quotes.call, quotes.strike >= quotes.forward)


def text(content):
    return io.StringIO(content if isinstance(content, str) else content.to_csv(index=False))


def symbols(chain, root="SPX"):
    strike = (chain.strike * 1000).map("{:08.0f}".format)
    return root + chain.expiry.dt.strftime("%y%m%d") + chain.type + strike


def side_by_side(chain, line):
    calls, puts = (chain[chain.type == side].itertuples() for side in "CP")
    return "".join(line.format(c=c, p=p) + "\n" for c, p in zip(calls, puts, strict=True))


def dated(pattern, chain=CHAIN):
    return chain.assign(**{n: chain[n].dt.strftime(pattern) for n in ("quote_date", "expiry")})


WIDE = CHAIN.pivot(index=["quote_date", "expiry", "strike"], columns="type", values=["bid", "ask"])
FRAMES = {
    "datetime columns": CHAIN,
    "shuffled": CHAIN.sample(frac=1, random_state=0),
    "index": CHAIN.set_index(["expiry", "strike"]),
    "zones": CHAIN.assign(expiry=CHAIN.expiry.dt.tz_localize("Asia/Tokyo")),
    "date objects": CHAIN.assign(expiry=CHAIN.expiry.dt.date),
    "durations": CHAIN.drop(columns="quote_date").assign(expiry=CHAIN.expiry - TODAY),
    "nullable types": CHAIN.convert_dtypes(),
    "two levels of columns": WIDE,
    "sides in names": WIDE.set_axis(["[C_BID]", "Put Bid", "askCall", "p_ask"], axis=1),
    "call and put prices": CHAIN.assign(
        mid=MID, type=CHAIN.type.map({"C": "Call", "P": "Put"})
    ).pivot(index=["quote_date", "expiry", "strike"], columns="type", values="mid"),
    "other names": CHAIN.set_axis(
        ["Strike Price", "Put/Call", "As of", "EXPIRATION", "Best Bid", "Offer (USD)"], axis=1
    ),
    "flag": pd.DataFrame({"K": CHAIN.strike, "T": YEARS, "call": CHAIN.type == "C", "mid": MID}),
    "days": CHAIN.drop(columns=["quote_date", "expiry"]).assign(DTE=(YEARS * 365).round()),
    "volume named vol": CHAIN.drop(columns=["bid", "ask"]).assign(last=MID, Vol=12),
    "month first": dated("%m/%d/%Y"),
    "day first": dated("%d.%m.%y"),
    "month names": dated("%d-%b-%Y"),
    "spreadsheet days": CHAIN.assign(expiry=45355 + (YEARS * 365).round()),
    "cells that hold lists": CHAIN.assign(contract=[[1, 2]] * len(CHAIN)),
    "the later of two snapshots": pd.concat(
        [CHAIN.assign(bid=CHAIN.ask), CHAIN.assign(quote_date=TODAY + pd.Timedelta(hours=15))]
    ),
    "epoch seconds": CHAIN.assign(quote_date=1709510400),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(name):
    check(read_quotes(FRAMES[name]))


CSV = CHAIN.to_csv(index=False)
FILES = {
    "plain": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 tabs": CSV.replace(",", "\t").encode("utf-16"),
    "code page": ("Kurse für März\n\n" + CSV).encode("cp1252"),
    "decimal commas": CHAIN.to_csv(sep=";", decimal=",").encode(),
    "thousands": CHAIN.assign(strike=CHAIN.strike.map("{:,.0f}".format)).to_csv().encode(),
    "spaces": CSV.replace(",", "  ").encode(),
    "upper case": CSV.upper().encode(),
    "old line ends": CSV.replace("\n", "\r").encode(),
    "empty rows and a total": (CSV.replace("\n", "\n,,\n") + "Total,,,,1,2\n").encode(),
    "repeated header": (CSV + CSV).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_spellings_of_a_file(name, tmp_path):
    (path := tmp_path / "chain.csv").write_bytes(FILES[name])
    check(read_quotes(path))


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Synthetic"]}).to_excel(book, sheet_name="Notes")
        CHAIN.to_excel(book, sheet_name="Chain", startrow=2, startcol=1)
    check(read_quotes(path))
    with pd.ExcelWriter(path, mode="a") as book:
        GRID.to_excel(book, sheet_name="Grid")
    with pytest.raises(ValueError, match=r"'Chain', 'Grid'.*sheet= \(--sheet\)"):
        read_quotes(path)
    check(read_quotes(path, sheet="grid", **CARRY))


CBOE_HEADER = "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV\n"


def cboe_rows(chain, pattern):
    line = "{c.expiry:%s},{c.s},1,{c.bid},{c.ask},0.9,{c.strike},{p.s},1,{p.bid},{p.ask},0.9"
    return CBOE_HEADER + side_by_side(chain.assign(s=symbols(chain)), line % pattern)


def test_cboe_current():
    title = '\nIndex,Last: 5000,Change:  -1\n"Date: March 4, 2024, 4:15 PM EST",Bid: 1,Ask: 2\n'
    rows = cboe_rows(CHAIN, "%a %b %d %Y")
    check(read_quotes(text(title + rows)))
    check(read_quotes(pd.read_csv(text(rows)), quote_date=TODAY))


def test_cboe_stamped_on_a_sunday():
    rows = cboe_rows(make_chain(pd.Timestamp("2024-03-01"), days=[35]), "%m/%d/%Y")
    quotes = read_quotes(text("^SPX,5000,-1\nMar 03 2024 @ 18:24 ET,Bid,1,Ask,2\n" + rows))
    check(quotes, days=[35])
    assert "Sunday" in quotes.notes[0]


def test_cboe_oldest_with_a_saturday_expiry():
    line = (
        "12 Apr {c.strike} (SPX1221D{c.strike:.0f}-E),0,{c.bid},{c.ask},"
        "12 Apr {p.strike} (SPX1221P{p.strike:.0f}-E),0,{p.bid},{p.ask},"
    )
    head = (
        "SPX,5000,+1,\nMar 05 2012 @ 14:03 ET,\nCalls,Last Sale,Bid,Ask,Puts,Last Sale,Bid,Ask,\n"
    )
    check(read_quotes(text(head + side_by_side(make_chain(days=[46]), line))), days=[46])


def test_sides_named_above_the_header():
    line = "{p.bid},{p.ask},{c.strike},46D,{c.bid},{c.ask}"
    head = "Puts,,,,Calls,\nBid,Ask,Strike,Tenor,Bid,Ask\n"
    check(read_quotes(text(head + side_by_side(make_chain(days=[46]), line))), days=[46])


def test_optionmetrics_with_two_days():
    chain = pd.concat([CHAIN, make_chain(TODAY + pd.Timedelta(days=1), rate=0.01)])
    frame = dated("%Y%m%d", chain).assign(strike=chain.strike * 1000, style="E")
    frame.columns = "strike_price cp_flag date exdate best_bid best_offer exercise_style".split()  # noqa: SIM905
    frame["symbol"] = symbols(chain, "SPX ").str.replace("([CP])0", r"\1", regex=True)
    with pytest.raises(ValueError, match=r"2 quote dates.*quote_date= \(--quote-date\)"):
        read_quotes(text(frame))
    check(quotes := read_quotes(text(frame), quote_date="2024-03-04"))
    assert any("European, as column 'exercise_style'" in note for note in quotes.notes)


def test_deribit_prices_in_coin_and_hours_to_expiry():
    strike, call = np.array([58000.0, 62000.0]), np.array([False, True])
    mid = black(60000, strike, 0.75 / 365, 0.7, call) / 60000
    frame = pd.DataFrame({"instrument_name": ["BTC-5MAR24-58000-P", "BTC-5MAR24-62000-C"]})
    frame = frame.assign(best_bid_price=mid * 0.9, best_ask_price=mid * 1.1, mark_iv=50.0)
    quotes = read_quotes(frame.assign(underlying_price=60000, timestamp=1709560800000))
    np.testing.assert_allclose(quotes.maturity, 0.75 / 365, rtol=1e-12)
    np.testing.assert_allclose(quotes.implied_vol, 0.7, rtol=1e-10)


YAHOO = CHAIN[["strike", "bid", "ask"]].assign(
    contractSymbol=symbols(CHAIN), lastTradeDate="2024-03-01 20:00:00+00:00", impliedVolatility=1e-5
)


def test_yfinance():
    check(read_quotes(YAHOO, quote_date="2024-03-04"))
    old = YAHOO.assign(lastTradeDate=YAHOO.lastTradeDate.mask(YAHOO.index == 1, "2023-12-01"))
    assert read_quotes(old, quote_date=TODAY).dropped["stale"] == 1
    calls = YAHOO[CHAIN.type == "C"]
    with pytest.raises(ValueError, match=r"--quote-date.*--spot.*--rate.*--forward"):
        read_quotes(calls)
    quotes = read_quotes(calls, quote_date=TODAY, **CARRY)
    np.testing.assert_allclose(quotes.implied_vol, smile(quotes.strike, quotes.maturity), rtol=1e-9)


def test_one_series_is_kept_where_two_share_an_expiry():
    morning = CHAIN.assign(symbol=symbols(CHAIN), bid=MID * 0.95, ask=MID * 0.95)
    quotes = read_quotes(pd.concat([morning, CHAIN.assign(symbol=symbols(CHAIN, "SPXW"))]))
    check(quotes)
    assert quotes.dropped == {"duplicate": 54, "in the money": 27}


BARE = GRID.rename_axis(index=None, columns=None)
GRIDS = {
    "years": GRID,
    "unnamed": BARE,
    "percent": GRID * 100,
    "percent signs": GRID.map(lambda vol: f"{vol * 100}%"),
    "tenors": BARE.set_axis(["46D", "109 days", "41w 4d"]),
    "dates": BARE.set_axis(CHAIN.expiry.unique()),
    "relative strikes": BARE.set_axis([f"{k:g}%" for k in STRIKES / 50], axis=1),
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("transposed", [False, True])
def test_grids(name, transposed):
    grid = GRIDS[name].T if transposed else GRIDS[name]
    check(read_quotes(grid, quote_date=TODAY, **CARRY))
    check(read_quotes(text("As of 4 March 2024\n" + grid.to_csv(sep=";")), **CARRY))


def test_grids_that_carry_their_forwards_or_count_days():
    grid = GRID.assign(forward=FORWARD.unique(), rate=RATE)
    check(read_quotes(text(grid.reset_index())))
    check(read_quotes(text(grid.T.to_csv())))
    check(read_quotes(GRID.set_axis(pd.Index([46, 109, 291], name="days")), **CARRY))
    check(read_quotes(GRID.set_axis(pd.Index([46, 109, 291], name="dte")).T, **CARRY))


def test_a_grid_s_corner_and_title():
    relative = GRID.T.set_axis(pd.Index(STRIKES / 50, name="Moneyness"))
    check(read_quotes(text("Spot,5000,Rate,0.05\n" + relative.to_csv()), **CARRY))
    check(read_quotes(text((GRID.T * 100).rename_axis("IV (%)").to_csv()), **CARRY))
    with pytest.raises(ValueError, match="by delta"):
        read_quotes(relative.rename_axis("Delta"), **CARRY)


def test_forwards_from_the_table_or_the_user():
    check(read_quotes(VOLS.assign(forward=FORWARD, df=np.exp(-RATE * YEARS))))
    check(read_quotes(VOLS.assign(**{"Spot": SPOT, "Rate (%)": 5, "q": "1.5%"})))
    check(read_quotes(VOLS.assign(spot=SPOT, rate=5), rate="5%", dividend=DIVIDEND))
    check(read_quotes(VOLS[:9], forward=FORWARD[0], discount=np.exp(-RATE * YEARS[0])), days=[46])
    assert read_quotes(CHAIN, spot=5010, rate=0, dividend=0).forward.tolist() == [5010] * 27
    assert "taken as 0" in read_quotes(VOLS, spot=SPOT).notes[0]


def test_bid_and_ask_vols_give_their_mean():
    sides = VOLS.assign(bid_iv=VOLS.iv - 0.01, ask_iv=VOLS.iv + 0.01).drop(columns="iv")
    check(read_quotes(sides, **CARRY))


def test_unusual_names():
    names = {"strike": "Basis", "type": "Art", "expiry": "Fällig", "bid": "Geld", "ask": "Brief"}
    frame = CHAIN.rename(columns=names)
    with pytest.raises(ValueError, match=r"strikes.*expiries.*prices.*--columns.*Basis"):
        read_quotes(frame)
    check(read_quotes(frame, columns=names))
    check(read_quotes(frame, columns={name: field for field, name in names.items()}))


def test_each_dropped_quote_is_counted_with_its_reason():
    bad = [
        (4550, "P", TODAY, 1.0, 2.0),
        (4500, "P", CHAIN.expiry[0], 0.0, 2.0),
        (4450, "P", CHAIN.expiry[0], 3.0, 2.0),
        (4400, "P", CHAIN.expiry[0], 9000.0, 9001.0),
        (4350, "P", CHAIN.expiry[0], 1.0, np.nan),
        (np.nan, "P", CHAIN.expiry[0], 1.0, 2.0),
        (4600, "P", CHAIN.expiry[0], MID[1] * 0.9, MID[1] * 1.2),
    ]
    extra = pd.DataFrame(bad, columns=["strike", "type", "expiry", "bid", "ask"])
    check(quotes := read_quotes(pd.concat([extra, CHAIN])))
    reasons = [
        "expired",
        "no bid",
        "crossed",
        "no implied vol",
        "no ask",
        "incomplete",
        "duplicate",
    ]
    assert quotes.dropped == dict.fromkeys(reasons, 1) | {"in the money": 27}
    assert jax.tree.structure(quotes) == jax.tree.structure(read_quotes(CHAIN))


def test_ambiguous_dates_and_two_underlyings_are_settled_by_their_options():
    chain = dated("%d/%m/%Y", make_chain(days=[32]))
    with pytest.raises(ValueError, match=r"'04/03/2024'.*dayfirst=True \(--dayfirst\)"):
        read_quotes(chain)
    check(read_quotes(chain, dayfirst=True), days=[32])
    two = pd.concat([CHAIN.assign(symbol="AAA"), make_chain(rate=0.0).assign(symbol="BBB")])
    with pytest.raises(ValueError, match=r"AAA, BBB.*underlying= \(--underlying\)"):
        read_quotes(two)
    check(read_quotes(two, underlying="bbb"), rate=0.0)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b,c\n1,2,3\n4,5,6\n", {}, "neither known column names nor a grid"),
        (CSV.splitlines()[0], {}, "no rows"),
        (CSV.replace("4700.0", "4,700.0", 1), {}, "line 4 has more cells"),
        (CSV.replace("4700.0", "about 4700", 1), {}, "line 4, column 'strike': 'about 4700'"),
        (CSV.replace("4700.0", '"4700.0', 1), {}, "line 4 opens a quotation mark"),
        (CSV.replace(",P,", ",X,", 1), {}, "line 3, .*'X' is not a call or a put"),
        (CSV.replace("2024-04-19", "Apr 2024"), {}, "'Apr 2024' is not a full date"),
        (CSV.replace("ask", "bid"), {}, "two columns are called 'bid'"),
        (CHAIN.drop(columns="type"), {}, "lacks option types"),
        (CHAIN.assign(bid=0, last=MID), {}, "54 no bid. To use 'last'"),
        (CHAIN.assign(bid=MID * 100, ask=MID * 100), {}, "54 no forward"),
        (CHAIN.assign(type=CHAIN.type[::-1].to_numpy()), {}, "54 no forward"),
        (pd.concat([CHAIN, CHAIN.assign(bid=MID * 2, ask=MID * 2)]), {}, "more than once"),
        (CHAIN, {"quote_date": "2030-01-01"}, "54 expired. Check quote_date="),
        (CHAIN, {"quote_date": "soon"}, "must be a date, not 'soon'"),
        (CHAIN, {"rate": 5}, r"rate= \(--rate\) is 5, which looks like a percentage"),
        (CHAIN, {"spot": -1}, "spot=.* must be positive, not -1"),
        (CHAIN, {"spot": 1, "forward": 1}, "not both"),
        (CHAIN, {"columns": {"strike": "Basis"}}, "gives 'Basis' for strike"),
        (CHAIN, {"columns": {"stryke": "Basis"}}, "unknown field 'stryke'"),
        (VOLS, {}, "lacks forwards"),
        (VOLS.assign(spot=SPOT, rate=5), {}, "'rate' reaches 5, which looks like a percentage"),
        (VOLS.assign(maturity=YEARS * 365), CARRY, "could be days, months or years"),
        (VOLS.assign(iv=VOLS.iv * np.where(VOLS.index < 18, 100, 1)), CARRY, "mixes decimals"),
        (VOLS.assign(iv=MID), CARRY, "holds no vols"),
        ("," * 5000, {}, "limit is 2,000 columns"),
        (VOLS.assign(iv=4.0), CARRY, "could mean 4% or 400%"),
        (VOLS.assign(strike=VOLS.strike / SPOT), CARRY, "nowhere near the forward"),
        (BARE.set_axis([46, 109, 291]), CARRY, "cannot tell the grid's expiries from its strikes"),
        (BARE.rename(columns={5000.0: "ATM"}), CARRY, "'ATM' is neither a strike nor an expiry"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_messages(source, options, message):
    with pytest.raises(ValueError, match=message):
        read_quotes(text(source) if isinstance(source, str) else source, **options)


def test_files_that_are_too_large_or_no_table(tmp_path):
    path = tmp_path / "file"
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 50,000,000 bytes"):
        read_quotes(path)
    with pytest.raises(ValueError, match="limit is 500,000 rows"):
        read_quotes(text("1,2\n" * 500_001))
    path.write_bytes(bytes(range(1, 256)) + bytes(8))
    with pytest.raises(ValueError, match="neither text nor an xlsx"):
        read_quotes(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", CSV)
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read_quotes(path)


def test_an_expiry_with_one_pair_borrows_its_neighbours_rate():
    lone = (CHAIN.expiry != CHAIN.expiry[18]) | (CHAIN.strike == 5000)
    quotes = read_quotes(CHAIN[lone])
    np.testing.assert_allclose(quotes.discount, np.exp(-RATE * quotes.maturity), rtol=1e-9)
    np.testing.assert_allclose(np.unique(quotes.forward), FORWARD.unique(), rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_parity_withstands_noise_and_stale_quotes(seed):
    random = np.random.default_rng(seed)
    rate, days = random.uniform(-0.01, 0.12), random.integers(20, 700, size=3)
    chain = make_chain(days=np.unique(days), strikes=np.arange(4400.0, 5601.0, 25.0), rate=rate)
    mid = (chain.bid + chain.ask) / 2 + random.uniform(-0.2, 0.2, len(chain))
    mid += (random.random(len(chain)) < 0.1) * random.uniform(5, 80, len(chain))
    quotes = read_quotes(chain.assign(bid=mid - 0.5, ask=mid + 0.5))
    forward = SPOT * np.exp((rate - DIVIDEND) * quotes.maturity)
    np.testing.assert_allclose(quotes.forward, forward, rtol=1e-4)
    np.testing.assert_allclose(quotes.discount, np.exp(-rate * quotes.maturity), atol=5e-4)
    assert len(quotes) + sum(quotes.dropped.values()) == len(chain)


def test_the_shipped_synthetic_chain_needs_no_option():
    quotes = read_quotes(Path(__file__).parents[2] / "examples" / "synthetic_chain.csv")
    assert np.unique(quotes.maturity).size == 5
    np.testing.assert_allclose(quotes.forward, 1000 * np.exp(0.025 * quotes.maturity), rtol=5e-4)
    np.testing.assert_allclose(quotes.discount, np.exp(-0.04 * quotes.maturity), rtol=2e-3)
