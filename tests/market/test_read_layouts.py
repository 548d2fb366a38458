"""Nested records, headers of several rows, blocks, sheets, volumes and quote dates, by kind."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

from jaxcos import AccuracyWarning, read_history, read_quotes
from jaxcos.market.files import sheet
from jaxcos.market.quotes import years_to
from tests.market.synthetic import (
    CHAINS,
    EXPIRIES,
    TODAY,
    as_csv,
    as_json,
    as_workbook,
    check,
    make_chain,
)

CHAIN = make_chain()
UNDATED = CHAIN.drop(columns="date")
DAYS = (pd.to_datetime(CHAIN.expiry) - TODAY).dt.days
ROWS = [*CHAIN.itertuples()]
PAIRS = [*zip(ROWS[::2], ROWS[1::2], strict=True)]
CLOSE_MS = 1736197200000  # 2025-01-06 21:00 UTC
DAY_MS = 86_400_000
ONE_EXPIRY = {"quote_date": "2025-01-06", "expiry": "2025-02-07"}


@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("td_chain.json", {}, 21),
        ("nse_api.json", {}, 21),
        ("wind_t_quote.xlsx", {}, 21),
        ("sheet_per_expiry.xlsx", {"quote_date": "2025-01-06"}, 21),
        ("sheet_per_expiry.xlsx", ONE_EXPIRY, 7),
        ("sheet_per_expiry.xlsx", {"quote_date": "2025-01-06", "sheet": "XYZ 07Feb25 expiry"}, 7),
        ("volume_as_vol.csv", ONE_EXPIRY, 13),
        ("volume_as_vol_last_only.csv", ONE_EXPIRY, 13),
    ],
)
def test_the_common_market(name, options, count):
    quotes = read_quotes(CHAINS / name, **options)
    central, expiries = quotes.select(quotes.strike == 100), 3 if count == 21 else 1
    assert len(quotes) == count
    np.testing.assert_allclose(central.maturity * 365, [32, 95, 186][:expiries])
    np.testing.assert_allclose(central.forward, [100.351, 101.047, 102.059][:expiries], atol=0.003)
    # The prices are rounded to a cent, and half a cent is 4.3e-4 of vol at 32 days.
    np.testing.assert_allclose(central.implied_vol, [0.2949, 0.288, 0.2832][:expiries], atol=5e-4)


def test_bybit_s_bids_and_asks_and_the_time_beside_them():
    quotes = read_quotes(CHAINS / "bybit_tickers.json")
    raw = pd.DataFrame(pd.read_json(CHAINS / "bybit_tickers.json").result["list"])
    raw = raw.astype({"bid1Price": float, "markIv": float})
    raw = raw[(raw.bid1Price > 0) & raw.symbol.str.endswith("C")]
    assert len(quotes) == 42 and np.all(quotes.bid > 0)
    np.testing.assert_allclose(quotes.forward, 2000)
    np.testing.assert_allclose(np.unique(quotes.maturity) * 365, [1, 2, 4, 18, 53, 172, 263])
    np.testing.assert_allclose(quotes.implied_vol, raw.markIv, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "days"),
    [("one_expiry.csv", [95]), ("earnings_inside.csv", [4, 11, 18, 25, 46, 95, 186, 368])],
)
def test_the_chains_that_test_the_fit(name, days):
    quotes = read_quotes(CHAINS / name)
    np.testing.assert_allclose(np.unique(quotes.maturity) * 365, days)
    np.testing.assert_allclose(quotes.forward, 100 * np.exp(0.04 * quotes.maturity), rtol=1e-5)


# Nested records


def occ(row):
    return f"XYZ{pd.Timestamp(row.expiry):%y%m%d}{row.type[0].upper()}{row.strike * 1000:08}"


def quote(row):
    return {"bid": row.bid, "ask": row.ask}


def flat(row):
    return {"expiry": row.expiry, "strike": row.strike, "type": row.type, **quote(row)}


def nested(rows, levels, in_list):
    """The rows under each of the `levels` in turn, which is a key of a map or a parent's field."""
    if not levels:
        (record,) = rows[["bid", "ask"]].to_dict("records")
        return [record] if in_list else {"quote": record}
    (name, as_key), *inner = levels
    groups = {value: nested(part, inner, in_list) for value, part in rows.groupby(name)}
    if as_key:
        return {str(value): child for value, child in groups.items()}
    return [{name: value, "items": child} for value, child in groups.items()]


@pytest.mark.parametrize("seed", range(24))
def test_any_order_and_depth_of_nesting(seed):
    random = np.random.default_rng(seed)
    names = random.permutation(["expiry", "strike", "type"]).tolist()
    document = nested(CHAIN, [(name, random.random() < 0.5) for name in names], seed % 3)
    for depth in range(random.integers(3)):
        document = {"status": "ok", f"result{depth}": [document] if seed % 2 else document}
    check(read_quotes(as_json({"asOf": "2025-01-06", "price": 100, "chain": document})))


def schwab():
    document = {
        "symbol": "XYZ",
        "underlying": {"symbol": "XYZ", "bid": 99.9, "ask": 100.1, "last": 100, "quoteTime": 1},
        "interestRate": 0.1,
        "dividendYield": 1.2,
        "daysToExpiration": 0.0,
        "volatility": 29.0,
    }
    for row in ROWS:
        by_expiry = document.setdefault(f"{row.type}ExpDateMap", {})
        by_expiry.setdefault(f"{row.expiry}:{DAYS[row.Index]}", {})[f"{row.strike}.0"] = [
            {
                "putCall": row.type.upper(),
                "symbol": occ(row).replace("XYZ", "XYZ   "),
                **quote(row),
                "quoteTimeInLong": [0, CLOSE_MS - 3 * DAY_MS, *[CLOSE_MS] * 40][row.Index],
                "tradeDate": None,
                "volatility": "NaN",
                "optionDeliverablesList": [{"symbol": "XYZ", "deliverableUnits": 100}],
                "strikePrice": row.strike,
                "expirationDate": f"{row.expiry}T21:00:00.000+00:00",
                "daysToExpiration": int(DAYS[row.Index]),
                "settlementType": "P",
            }
        ]
    return document


POLYGON = [
    {
        "day": {"close": 1.0, "last_updated": (CLOSE_MS - row.Index * DAY_MS) * 10**6},
        "details": {
            "contract_type": row.type,
            "expiration_date": row.expiry,
            "strike_price": row.strike,
            "ticker": f"O:{occ(row)}",
        },
        "greeks": {"delta": 0.5},
        "last_quote": {**quote(row), "last_updated": CLOSE_MS * 10**6},
        "last_trade": {"price": 1.0, "conditions": [209], "sip_timestamp": 1},
        "underlying_asset": {"price": 100, "ticker": "XYZ"},
    }
    for row in ROWS
]
TRADIER = [
    {
        "symbol": occ(row),
        "type": "option",
        "option_type": row.type,
        "root_symbol": "XYZ",
        "strike": row.strike,
        "expiration_date": row.expiry,
        **quote(row),
        "trade_date": row.Index % 3 * (CLOSE_MS - row.Index * DAY_MS) // 2,
        "bid_date": CLOSE_MS - row.Index,
        "greeks": {"mid_iv": 0.3, "updated_at": "2025-01-03 20:59:03"},
    }
    for row in ROWS
]
YAHOO = {
    "quote": {"regularMarketTime": CLOSE_MS // 1000, "regularMarketPrice": 100, "bid": 99},
    "options": [
        {
            "expirationDate": int(pd.Timestamp(expiry).timestamp()),
            **{
                f"{side}s": [
                    {"contractSymbol": occ(row), "strike": row.strike, **quote(row)}
                    for row in ROWS
                    if (row.expiry, row.type) == (expiry, side)
                ]
                for side in ("call", "put")
            },
        }
        for expiry in EXPIRIES
    ],
}
SIDE_BY_SIDE = [
    {"strikePrice": c.strike, "expiryDate": c.expiry, "CE": quote(c), "PE": quote(p)}
    for c, p in PAIRS
]
BY_EXPIRY = {expiry: [flat(row) for row in ROWS if row.expiry == expiry] for expiry in EXPIRIES}
DATED = {"date": "2025-01-06"}
DOCUMENTS = {
    "Schwab": schwab(),
    "Polygon": {"status": "OK", "results": POLYGON},
    "Tradier": {"options": {"option": TRADIER}},
    "Yahoo": {"optionChain": {"result": [YAHOO], "error": None}},
    "sides with totals": {
        "records": {"timestamp": "06-Jan-2025 15:30:00", "data": SIDE_BY_SIDE},
        "filtered": {"data": SIDE_BY_SIDE[:7], "CE": {"totOI": 5}, "PE": {"totOI": 6}},
    },
    "keyed by symbol": {"meta": DATED, "data": {occ(row): quote(row) for row in ROWS}},
    "keyed by id": DATED | {"data": {f"id{row.Index}": flat(row) for row in ROWS}},
    "keyed by row": {str(row.Index): flat(row) | DATED for row in ROWS},
    "keys that repeat the expiry": {"time": CLOSE_MS, "data": BY_EXPIRY},
    "a date beside a key that is one": DATED | {"data": BY_EXPIRY},
    "a parent's date that is the expiry": {
        "timestamp": "2025-01-06",
        "data": [{"date": expiry, "rows": rows} for expiry, rows in BY_EXPIRY.items()],
    },
    "keys that are expiries, over days and timestamps": {
        expiry: [
            {"strike": row.strike, "type": row.type, **quote(row), "dte": int(DAYS[row.Index])}
            | DATED
            for row in ROWS
            if row.expiry == expiry
        ]
        for expiry in EXPIRIES
    },
    "a key that is the quote date, over days": {
        "2025-01-06": UNDATED.drop(columns="expiry").assign(days=DAYS).to_dict("records")
    },
    "a key that is the quote date": {"2025-01-06": [*map(flat, ROWS)]},
    "lists under other names": DATED
    | {"near": BY_EXPIRY[EXPIRIES[0]], "far": [*map(flat, ROWS[14:])]},
    "lists of lists": [[row | DATED for row in rows] for rows in BY_EXPIRY.values()],
    "trades within and beside": DATED
    | {
        "type": "success",
        "options": [flat(row) | {"trades": [{"price": 9}, {"price": 8}]} for row in ROWS],
        "trades": [{"symbol": occ(row), "price": 9} for row in ROWS[:9]],
    },
    "related options within": [flat(row) | DATED | {"legs": [flat(ROWS[0])] * 2} for row in ROWS],
    "a price under bid and ask": DATED
    | {
        "options": [
            flat(row) | {side: {"price": price, "size": 5} for side, price in quote(row).items()}
            for row in ROWS
        ]
    },
    "a rate in percent": DATED | {"riskFreeRate": 4.0, "options": [*map(flat, ROWS)]},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_documents(name):
    check(quotes := read_quotes(as_json(DOCUMENTS[name])))
    assert quotes.bid is not None


def test_records_that_pandas_has_flattened():
    check(read_quotes(as_csv(pd.json_normalize(POLYGON))))
    check(read_quotes(pd.json_normalize(SIDE_BY_SIDE), quote_date=TODAY))


def test_nested_records_with_unknown_names():
    names = {"strike": "Basis", "bid": "Geld", "ask": "Brief"}
    parts = {
        e: rows.rename(columns=names).to_dict("records") for e, rows in CHAIN.groupby("expiry")
    }
    check(read_quotes(as_json({"result": parts}), columns=names))


def test_a_parent_s_market_serves_its_records():
    vols = [{"strike": row.strike, "expiry": row.expiry, "iv": 0.3} for row in ROWS[::2]]
    check(read_quotes(as_json(DATED | {"spot": 100, "rate": 0.04, "vols": vols})))


def test_the_date_beside_records_of_one_expiry_is_not_that_expiry():
    rows = UNDATED[:14].drop(columns="expiry").to_dict("records")
    check(read_quotes(as_json(DATED | {"rows": rows}), expiry=EXPIRIES[0]), expiries=EXPIRIES[:1])


def test_underlyings_and_days_as_keys_are_not_mixed():
    other = make_chain("2025-01-07", vol=0.2).drop(columns="date").to_dict("records")
    two = DATED | {"XYZ": {"options": [*map(flat, ROWS)]}, "ABC": {"options": other}}
    with pytest.raises(ValueError, match=r"ABC, XYZ.*underlying="):
        read_quotes(as_json(two))
    check(read_quotes(as_json(two), underlying="XYZ"))
    first, second = read_history(as_json({"2025-01-07": other, "2025-01-06": BY_EXPIRY})).values()
    check(first)
    check(second, "2025-01-07", vol=0.2)


def test_parents_fields_count_towards_the_limit_on_cells(monkeypatch):
    monkeypatch.setattr(sheet, "MAX_CELLS", 2000)
    with pytest.raises(ValueError, match="limit is 2,000 cells"):
        read_quotes(as_json({f"x{i}": i for i in range(99)} | {"data": [*map(flat, ROWS)]}))


# Headers of several rows, and blocks

HEADERS = {
    "a merged cell for the strike": (
        "Expiry,Calls,,Strike,Puts,\n,Bid,Ask,,Bid,Ask",
        "{c.expiry},{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}",
    ),
    "puts first, centred and mirrored": (
        ",,PUTS,,Strike,,CALLS,\nExpiry,OI,Bid,Ask,,Ask,Bid,OI",
        "{c.expiry},1,{p.bid},{p.ask},{c.strike},{c.ask},{c.bid},1",
    ),
    "sides below": (
        "Expiry,Strike,Bid,,Ask,\n,,Put,Call,Put,Call",
        "{c.expiry},{c.strike},{p.bid},{c.bid},{p.ask},{c.ask}",
    ),
    "names split in two": (
        "Expiration,Strike,Call,Call,Put,Put\nDate,Price,Bid,Ask,Bid,Ask",
        "{c.expiry},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}",
    ),
    "three rows, with sizes first": (
        "Expiry,Calls,,,,Strike,Puts,,,\n,Bid,,Ask,,,Bid,,Ask,\n"
        ",Size,Price,Size,Price,,Size,Price,Size,Price",
        "{c.expiry},5,{c.bid},5,{c.ask},{c.strike},5,{p.bid},5,{p.ask}",
    ),
    "a title over a column without a name": (
        "Underlying,XYZ\n,Expiry,Strike,Call Bid,Call Ask,Put Bid,Put Ask",
        "{c.Index},{c.expiry},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}",
    ),
    "Chinese": (
        "到期日,看涨,,行权价,看跌,\n,买价,卖价,,买价,卖价",
        "{c.expiry},{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}",
    ),
}


@pytest.mark.parametrize("name", HEADERS)
@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
def test_headers(name, encoding):
    header, line = HEADERS[name]
    text = "\n".join([header, *(line.format(c=c, p=p) for c, p in PAIRS)])
    check(read_quotes(io.BytesIO(text.encode(encoding)), quote_date=TODAY))


def test_the_two_levels_of_columns_that_pandas_writes():
    wide = CHAIN.pivot(index=["expiry", "strike"], columns="type", values=["bid", "ask"])
    check(read_quotes(io.StringIO(wide.to_csv()), quote_date=TODAY))
    check(read_quotes(io.StringIO(wide.swaplevel(axis=1).to_csv()), quote_date=TODAY))


@pytest.mark.parametrize(
    "heading", ["{:%Y-%m-%d}", "Expires {:%B %d, %Y}", "Expiry;{:%d%b%y}", "到期日{:%Y年%m月%d日}"]
)
@pytest.mark.parametrize("has_own_header", [False, True])
def test_expiries_in_the_headings_of_blocks(heading, has_own_header):
    header = "strike;type;bid;ask\n"
    text = "As of 2025-01-06\n" + ("" if has_own_header else header)
    for expiry, rows in UNDATED.groupby("expiry"):
        text += heading.format(pd.Timestamp(expiry)) + "\n" + (header if has_own_header else "")
        text += rows.drop(columns="expiry").to_csv(sep=";", index=False, header=False)
    check(read_quotes(io.StringIO(text)))


def test_a_title_s_expiry_and_a_remark_s_date():
    lines = UNDATED[:14].drop(columns="expiry").to_csv(index=False).splitlines()
    lines.insert(7, "Share price on 6 Jan 2025")
    check(read_quotes(io.StringIO("\n".join(lines)), **ONE_EXPIRY), expiries=EXPIRIES[:1])
    titled = "\n".join(["Trade date: 2025-01-06", "Expiration: 7 Feb 2025", *lines[:7], *lines[8:]])
    check(read_quotes(io.StringIO("Exported: 2025-01-08\n" + titled)), expiries=EXPIRIES[:1])


# Sheets


@pytest.mark.parametrize("name", ["{:%Y-%m-%d}", "{:%Y%m%d}", "XYZ_{:%b %d %Y}", "{:%d-%b-%y} exp"])
@pytest.mark.parametrize("has_column", [False, True])
def test_a_sheet_for_each_expiry(name, has_column):
    sheets = {
        name.format(pd.Timestamp(expiry)): rows if has_column else rows.drop(columns="expiry")
        for expiry, rows in UNDATED.groupby("expiry")
    }
    sheets["Read me"] = pd.DataFrame({"Remark": ["Synthetic"]})
    check(read_quotes(as_workbook(sheets), quote_date=TODAY))
    with pytest.raises(ValueError, match="lacks a quote date"):
        read_quotes(as_workbook(sheets))


def test_a_sheet_for_each_type_or_underlying():
    sheets = {f"XYZ {side}s": rows.drop(columns="type") for side, rows in CHAIN.groupby("type")}
    check(read_quotes(as_workbook(sheets)))
    sheets = {"a": make_chain(vol=0.2).assign(ticker="ABC"), "x": CHAIN.assign(ticker="XYZ")}
    check(read_quotes(as_workbook(sheets), underlying="XYZ"))
    with pytest.raises(ValueError, match="pick one with sheet="):
        read_quotes(as_workbook(sheets))
    with pytest.raises(ValueError, match="pick one with underlying="):
        read_quotes(as_workbook({"a": sheets["a"][:14], "x": sheets["x"][14:]}))


def test_a_faulty_cell_is_named_with_its_sheet():
    sheets = {"near": CHAIN[:14], "far": CHAIN[14:].assign(bid="some")}
    with pytest.raises(ValueError, match="line 2 of 'far', column 'bid'"):
        read_quotes(as_workbook(sheets))


# Reading a small part is never silent


def test_a_sheet_that_is_left_out_is_named():
    sheets = {"near": CHAIN[:14], "far": CHAIN[14:].rename(columns={"bid": "Geld", "ask": "Brief"})}
    with pytest.warns(AccuracyWarning, match="'far' was left out"):
        check(read_quotes(as_workbook(sheets)), expiries=EXPIRIES[:1])


def test_records_whose_prices_have_other_names_are_missed_aloud():
    others = make_chain(expiries=EXPIRIES[1:], strikes=range(80, 120))
    others = others.rename(columns={"bid": "b", "ask": "a"})
    first = CHAIN[:14].to_dict("records")
    others = others.to_dict("records")
    with pytest.warns(AccuracyWarning, match="Only 7 of 87 strikes.*Check the columns"):
        read_quotes(as_json(first + others))
    with pytest.warns(AccuracyWarning, match="Only 14 records were read. Another 160"):
        read_quotes(as_json({"near": first, "far": others}))


def test_rows_without_a_date_are_missed_aloud():
    chain = pd.concat([CHAIN, make_chain("2025-01-07")], ignore_index=True)
    chain["date"] = chain.date.where(chain.index % 42 < 14)
    with pytest.warns(AccuracyWarning, match="56 of 84 rows have no quote date"):
        read_quotes(chain, quote_date=TODAY)


# Volumes


@pytest.mark.parametrize("name", ["Vol", "VOL.", "Bid Vol"])
@pytest.mark.parametrize(
    "volumes", [[20, 25, 30], ["1.2K", "15", "-"], ["1,234", "0", "7"], [0.1, 2.5, 310.4]], ids=str
)
def test_volumes_are_not_vols(name, volumes):
    chain = CHAIN.assign(**{name: volumes * 14, "Ask Vol": 3})
    check(read_quotes(as_csv(chain)))
    check(read_quotes(chain.assign(last=chain.bid / 0.99).drop(columns=["bid", "ask"])))


def test_vols_called_vol_still_are():
    chain = CHAIN.assign(last=CHAIN.bid / 0.99).drop(columns=["bid", "ask"])
    check(read_quotes(chain.assign(Vol=30.1)), vol=0.301)
    check(read_quotes(chain.assign(Vol=31), columns={"implied_vol": "Vol"}), vol=0.31)
    check(read_quotes(chain.assign(IV=0.301, call_vol=5, put_vol=7)), vol=0.301)


# Quote dates

STALE = ["2024-12-20 15:00"] * 5 + ["2025-01-06 15:00"] * 37
DATES = {
    "Effective Date": UNDATED.assign(**{"Effective Date": "2025-01-06"}),
    "BUSINESS_DATE": UNDATED.assign(BUSINESS_DATE=20250106),
    "in the title": "Effective Date: Monday, January 6, 2025\n" + UNDATED.to_csv(index=False),
    "expiry less days": UNDATED.assign(DTE=DAYS),
    "symbol less days": UNDATED.drop(columns="expiry").assign(symbol=[*map(occ, ROWS)], days=DAYS),
    "last updates": UNDATED.assign(last_updated=STALE),
    "a time that is no date": CHAIN.assign(time="10:32"),
}


@pytest.mark.parametrize("name", DATES)
def test_quote_dates(name):
    source = DATES[name]
    check(quotes := read_quotes(io.StringIO(source) if isinstance(source, str) else source))
    assert years_to(quotes, datetime.date(2025, 1, 16)) == 10 / 365


def test_seconds_since_midnight_are_no_date():
    with pytest.raises(ValueError, match="lacks a quote date"):
        read_quotes(UNDATED.assign(time=34_200))


def test_expiry_less_days_shows_a_history():
    later = make_chain("2025-01-07", vol=0.2).drop(columns="date").assign(DTE=DAYS - 1)
    both = pd.concat([DATES["expiry less days"], later])
    with pytest.raises(ValueError, match=r"2 quote dates.*read_history \(--each-day\)"):
        read_quotes(both)
    check(read_quotes(both, quote_date="2025-01-07"), "2025-01-07", vol=0.2)


def test_trading_days_are_not_taken_for_calendar_days_in_silence():
    chain = UNDATED.assign(days=np.busday_count("2025-01-06", CHAIN.expiry.to_numpy("M8[D]")))
    with pytest.warns(AccuracyWarning, match="if they are trading days, pass quote_date="):
        read_quotes(chain)
    check(read_quotes(chain, quote_date=TODAY))
