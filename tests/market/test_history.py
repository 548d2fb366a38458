"""`read_history` on synthetic days, and the times of events on the clock of the quotes."""

import io
import pickle
import zipfile
from datetime import date, datetime, timedelta

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcos import AccuracyWarning, Quotes, read_history, read_quotes
from jaxcos.market import days as stages
from jaxcos.market.history import read_days
from jaxcos.market.quotes import years_to
from tests.market.synthetic import (
    CHAINS,
    as_csv,
    as_json,
    as_workbook,
    check,
    make_chain,
    noted,
)

VOLS = {date(2025, 1, 6): 0.3, date(2025, 1, 7): 0.25, date(2025, 1, 13): 0.35}
FIRST, SECOND, THIRD = VOLS
DAYS = {day: make_chain(day, vol) for day, vol in VOLS.items()}
UNDATED = {day: chain.drop(columns="date") for day, chain in DAYS.items()}
ALL = pd.concat(DAYS.values(), ignore_index=True)


def check_history(history, days=tuple(VOLS)):
    assert [*history] == [*days]
    for day, quotes in history.items():
        assert type(day) is date
        check(quotes, day, VOLS[day])


def saved(folder, frames):
    for name, frame in frames.items():
        frame.to_csv(folder / name, index=False)
    return [folder / name for name in frames]


def zipped(frames):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, frame in frames.items():
            archive.writestr(name, frame.to_csv(index=False))
    return io.BytesIO(file.getvalue())


SOURCES = {
    "a frame": lambda: ALL,
    "a file": lambda: as_csv(ALL),
    "a file a day, out of order": lambda: [as_csv(DAYS[day]) for day in (THIRD, FIRST, SECOND)],
    "a generator": lambda: (chain for chain in DAYS.values()),
    "files that overlap": lambda: [ALL[:84], as_csv(ALL[42:])],
    "a file an expiry": lambda: [rows for _, rows in ALL.groupby("expiry")],
    "calls and puts apart": lambda: [rows for _, rows in ALL.groupby("type")],
    "a sheet a day": lambda: as_workbook({str(day): rows for day, rows in UNDATED.items()}),
    "a sheet an expiry": lambda: as_workbook(
        {expiry: rows.drop(columns="expiry") for expiry, rows in ALL.groupby("expiry")}
    ),
    "an archive": lambda: zipped({f"xyz_{day:%Y%m%d}.csv": rows for day, rows in UNDATED.items()}),
    "titles": lambda: [io.StringIO(f"As of {d}\n{rows.to_csv()}") for d, rows in UNDATED.items()],
    "blocks": lambda: io.StringIO("".join(f"Date: {d}\n{r.to_csv()}" for d, r in UNDATED.items())),
    "snapshots in JSON": lambda: as_json(
        [{"time": f"{d} 16:00", "data": rows.to_dict("records")} for d, rows in UNDATED.items()]
    ),
    "days first, as only the last day shows": lambda: ALL.assign(
        **{name: pd.to_datetime(ALL[name]).dt.strftime("%d/%m/%Y") for name in ("date", "expiry")}
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_sources(name):
    check_history(read_history(SOURCES[name]()))


@pytest.mark.parametrize("seed", range(4))
def test_each_day_is_what_read_quotes_gives(seed):
    random = np.random.default_rng(seed)
    chain = ALL.assign(ask=ALL.ask + random.uniform(0, 0.05, len(ALL)))
    if seed % 2:
        chain["date"] += " " + pd.Series(random.choice(["15:58", "15:59"], len(ALL)))
        chain["expiry"] += " 16:00"
    chain = chain.sample(frac=0.9, random_state=seed)
    options = [{}, {"rate": 0.04}, {"expiry": "2025-04-11"}, {"weights": "equal"}][seed]
    history = read_history(as_csv(chain), **options)
    assert [*history] == [*VOLS]
    for day, quotes in history.items():
        alone = read_quotes(as_csv(chain), quote_date=day, **options)
        jax.tree.map(np.testing.assert_array_equal, quotes, alone)
        assert (quotes.notes, quotes.dropped) == (alone.notes, alone.dropped)


def test_real_days_are_what_read_quotes_gives(market):
    history = read_history(path := market / "alphavantage_aapl_2025-03.csv")
    assert [day.day for day in history] == [12, 13, 14]
    day = date(2025, 3, 13)
    jax.tree.map(np.testing.assert_array_equal, history[day], read_quotes(path, quote_date=day))


def test_the_names_of_files_may_give_the_day_and_the_type(tmp_path):
    frames = {
        f"xyz_{side}s_{day}.csv": rows.drop(columns="type")
        for day, chain in UNDATED.items()
        for side, rows in chain.groupby("type")
    }
    saved(tmp_path, frames)
    check_history(history := read_history(tmp_path.glob("*.csv")))
    assert noted(history[FIRST], "quote date comes from the file's name")


def test_the_latest_snapshot_of_a_day_is_kept_or_else_the_last_file_s():
    early = make_chain(vol=0.5)
    timed = [DAYS[FIRST].assign(date="2025-01-06 16:00"), early.assign(date="2025-01-06 10:00")]
    updated = [chain.rename(columns={"date": "updated"}) for chain in timed]
    for source in (timed, pd.concat(timed), updated, pd.concat(updated), [early, DAYS[FIRST]]):
        check_history(history := read_history(source), [FIRST])
        assert noted(history[FIRST], "at several times|in several files")


def test_a_file_of_the_same_day_in_another_layout_is_left_out_aloud():
    vols = pd.DataFrame({"date": FIRST, "days": [30], "strike": 100, "forward": 100, "iv": 0.2})
    with pytest.warns(AccuracyWarning, match=r"2025-01-06: \['DataFrame 2'\] .* left out"):
        check_history(read_history([ALL, vols]))


@pytest.mark.parametrize(("bid", "reason"), [(0, "no usable quotes"), ("x", "line 44.*'x'")])
def test_a_bad_day_costs_no_other(bid, reason, tmp_path):
    (path,) = saved(tmp_path, {"a.csv": ALL.assign(bid=ALL.bid.mask(ALL.index // 42 == 1, bid))})
    with pytest.warns(AccuracyWarning, match=f"2025-01-07 in a.csv was left out: {reason}"):
        check_history(read_history(path), [FIRST, THIRD])


def test_bad_files_are_days_without_a_date(tmp_path):
    frames = {"empty.csv": ALL[:0], "xyz_2025-02-07.csv": UNDATED[FIRST][:14], "good.csv": ALL}
    frames["no_expiry.csv"] = ALL.drop(columns="expiry")
    paths = [tmp_path / "missing.csv", *saved(tmp_path, frames)]
    days = read_days(paths)
    assert len(days) == 7
    assert [(day.date, day.source, day.reason) for day in days][:3] == [
        (day, "good.csv", "") for day in VOLS
    ]
    reasons = ["No such file", "no rows", "states no quote date", "lacks expiries"]
    for day, reason in zip([*days][3:], reasons, strict=True):
        assert day.date is None and day.quotes is None and reason in day.reason
    with pytest.warns(AccuracyWarning, match=r"\.csv was left out") as caught:
        check_history(read_history(paths))
    assert len(caught) == 4


def test_a_bad_file_in_an_archive_costs_no_other():
    with pytest.warns(AccuracyWarning, match="holiday.csv was left out: .*no rows"):
        check_history(read_history(zipped({"holiday.csv": ALL[:0], "all.csv": ALL})))


def test_a_day_s_warning_names_it():
    with pytest.warns(AccuracyWarning, match="^2025-01-07: The forward .* spot of 130") as caught:
        check_history(read_history(ALL.assign(spot=np.repeat([100, 130, 100], 42))))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_given_date_picks_a_day_or_dates_a_file():
    check_history(read_history([*DAYS.values()], quote_date=SECOND), [SECOND])
    check_history(read_history(UNDATED[SECOND], quote_date=SECOND), [SECOND])


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (ALL.assign(bid=0), {}, ValueError, "no day could be read. For 2025-01-06 .*42 no bid"),
        (UNDATED[FIRST], {}, ValueError, "no day could be read.*no quote date"),
        ([], {}, ValueError, "empty list"),
        (5, {}, ValueError, "source must be a path"),
        (ALL, {"rate": 5}, ValueError, "^rate= .* looks like a percentage"),
        (ALL, {"quote_date": "2025-01-08"}, ValueError, "none of the days"),
        (ALL, {"rates": 0.05}, TypeError, "rates"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_messages(source, options, error, message):
    with pytest.raises(error, match=message):
        read_history(source, **options)


def test_a_file_is_parsed_once_and_cleaned_no_more_than_a_day_ahead(monkeypatch):
    calls = []

    def record(name):
        step = getattr(stages, name)
        monkeypatch.setattr(stages, name, lambda *given: calls.append(name) or step(*given))

    record("load_sheets")
    record("clean_quotes")
    days = read_days(as_csv(ALL))
    assert (len(days), calls) == (3, ["load_sheets"])
    next(iter(days))
    assert calls == ["load_sheets", "clean_quotes", "clean_quotes"]
    check_history({day.date: day.quotes for day in days})


# The times of events

VOL = {"strike": 100, "forward": 100, "iv": 0.2}
COUNTS = np.arange(1, 200)
EXPIRIES = [FIRST + timedelta(int(count)) for count in COUNTS]


def timed(quote_time, expiry_time):
    return {"date": f"{FIRST} {quote_time}", "expiry": [f"{e} {expiry_time}" for e in EXPIRIES]}


CLOCKS = {
    "dates": {"date": FIRST, "expiry": EXPIRIES},
    "days": {"date": FIRST, "days": COUNTS},
    "rounded years": {"date": FIRST, "years": np.round(COUNTS / 365, 4)},
    "expiry before the hour of the quotes": timed("23:30", "00:30"),
    "expiry after it": timed("00:30", "23:30"),
    "two zones": timed("22:00 EST", "08:00+09:00"),
    "early in summer time": timed("10:00 ET", "00:30 ET"),
    "late in summer time": timed("10:00 ET", "23:30 ET"),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_an_event_is_within_its_own_day_s_expiry_and_after_the_day_before_s(name):
    quotes = read_quotes(pd.DataFrame(CLOCKS[name] | VOL))
    expiries = EXPIRIES[-len(quotes) :]
    times = np.array([years_to(quotes, day) for day in expiries])
    assert len(quotes) > 190
    assert np.all(times <= quotes.maturity) and np.all(times[1:] > quotes.maturity[:-1])
    assert years_to(quotes, FIRST) == 0


def test_the_date_is_kept_like_the_notes_and_is_no_part_of_the_pytree():
    quotes = read_quotes(DAYS[FIRST])
    copies = quotes.select([0]), quotes.replace(weight=1), pickle.loads(pickle.dumps(quotes))
    for each in copies:
        assert years_to(each, THIRD) == years_to(each, datetime(2025, 1, 13, 9)) == 7 / 365
    assert jax.tree.structure(quotes) == jax.tree.structure(read_quotes(DAYS[SECOND]))
    with pytest.raises(ValueError, match="2025-01-05 is before the quote date, 2025-01-06"):
        years_to(quotes, date(2025, 1, 5))


def test_quotes_without_a_date_say_what_to_pass():
    made = Quotes(strike=100, maturity=1, forward=100, implied_vol=0.2)
    assert "_snapshot" not in vars(made)  # So it is like a pickle from an earlier release.
    for quotes in (made.select([0]), read_quotes(path := CHAINS / "percent_cells.xlsx")):
        with pytest.raises(ValueError, match=r"quote_date= \(--quote-date\).*in years"):
            years_to(quotes, FIRST)
    assert years_to(read_quotes(path, quote_date=FIRST), SECOND) == 1 / 365
