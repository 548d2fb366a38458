"""A synthetic chain in a known market, which tests write in many layouts and read back."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

CHAINS = Path(__file__).parents[1] / "data" / "chains"
TODAY = pd.Timestamp("2025-01-06")
EXPIRIES = ("2025-02-07", "2025-04-11", "2025-07-11")
STRIKES = (85, 90, 95, 100, 105, 110, 115)
RATE = 0.04


def black(forward, strike, years, vol, call):
    sign, total = np.where(call, 1, -1), vol * np.sqrt(years)
    d1 = np.log(forward / strike) / total + total / 2
    return sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - total)))


def make_chain(today=TODAY, vol=0.3, spot=100, expiries=EXPIRIES, strikes=STRIKES):
    """Calls and puts at one vol, with no dividend. Dates are ISO text."""
    levels = {"expiry": expiries, "strike": strikes, "type": ["call", "put"]}
    rows = pd.MultiIndex.from_product(levels.values(), names=[*levels]).to_frame(index=False)
    years = (pd.to_datetime(rows.expiry) - pd.Timestamp(today)).dt.days / 365
    growth = np.exp(RATE * years)
    mid = black(spot * growth, rows.strike, years, vol, rows.type == "call") / growth
    return rows.assign(bid=0.99 * mid, ask=1.01 * mid, date=f"{pd.Timestamp(today):%Y-%m-%d}")


def check(quotes, today=TODAY, vol=0.3, expiries=EXPIRIES):
    """Asserts that the quotes are all those of `make_chain`."""
    days = (pd.to_datetime([*expiries]) - pd.Timestamp(today)).days
    years = np.repeat(days, len(STRIKES)) / 365
    np.testing.assert_allclose(quotes.maturity, years, rtol=1e-12)
    np.testing.assert_allclose(quotes.strike, STRIKES * len(days))
    np.testing.assert_allclose(quotes.forward, 100 * np.exp(RATE * years), rtol=1e-8)
    np.testing.assert_allclose(quotes.implied_vol, vol, rtol=1e-7)


def noted(quotes, pattern):
    return any(re.search(pattern, note) for note in quotes.notes)


def as_json(document):
    return io.StringIO(json.dumps(document))


def as_csv(frame):
    return io.StringIO(frame.to_csv(index=False))


def as_workbook(sheets, **options):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, **{"index": False} | options)
    return io.BytesIO(file.getvalue())
