"""Finding the options in a JSON document, at any depth, with the fields of their parents.

An object under an ordinary key is a part of its parent, and its fields get dotted names such as
"last_quote.bid". Objects in a list are records of their own. So are those under a key that is
itself data: a date, a strike, a symbol, or a word for calls or puts.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from jaxcos.market.cells.dates import date_in_text, to_date
from jaxcos.market.cells.numbers import is_number
from jaxcos.market.cells.symbols import to_contract, to_is_call
from jaxcos.market.tables.names import QUOTE_FIELDS, TIME_FIELDS, identify, side_in_name

#: One row of a table in JSON, as {column name: cell}.
Record: TypeAlias = dict[str, object]
#: The keys from the top of a document to an object, with "*" for a key that is data, and "[]"
#: after one that holds a list.
_Path: TypeAlias = tuple[str, ...]

# What a key that is a date stands for shows only once its records' own fields are known.
_OUTER_DATE, _INNER_DATE = "outer date key", "inner date key"
_UNIX_TIME_DIGITS = 10  # A shorter number is a strike, even if it could be a serial day.
_TICKER = re.compile(r"[$^]?[A-Z][A-Z.]{0,5}")


class Group(NamedTuple):
    """The objects at one path, each with what its parents and their keys say."""

    records: list[Record]
    inherited: list[Record]

    def names(self) -> set[str]:
        """The names of the records' own fields and of their parents'."""
        return {name for record in _distinct(self.records + self.inherited) for name in record}


def find_options(document: object) -> tuple[list[Group], int]:
    """The groups of records that are options, and how many other records have strikes or symbols.

    If no names show which are options, the groups are those of the form with the most cells.
    """
    groups = _find_groups(document)
    own = {path: _fields(group.records) for path, group in groups.items()}
    if found := _option_paths(groups, own):
        related = _outer_paths(found)
        unrelated = [p for p in groups if p not in related and not _is_within(p, found)]
        others = [groups[p] for p in unrelated if "strike" in own[p] and p not in found]
        return [groups[path] for path in found], sum(len(group.records) for group in others)
    # A document that is one object may be a message of an error, and is no table.
    tables = [group for path, group in groups.items() if path or isinstance(document, list)]
    largest = max(tables, key=lambda group: sum(map(len, group.records)), default=None)
    if largest is None or not largest.records[0]:
        return [], 0
    return [group for group in tables if group.records[0].keys() == largest.records[0].keys()], 0


def _find_groups(document: object) -> dict[_Path, Group]:
    """All the objects of a document, by their paths."""
    groups: dict[_Path, Group] = {}

    def visit(value: object, path: _Path, inherited: Record) -> None:
        if isinstance(value, list):
            for item in value:
                visit(item, path, inherited)
        elif isinstance(value, dict):
            record: Record = {}
            children = [*_flatten(value, "", record)]
            group = groups.setdefault(path, Group([], []))
            group.records.append(record)
            group.inherited.append(inherited)
            fields = inherited | record if children else {}
            for step, stated, child in children:
                if _OUTER_DATE in stated and _OUTER_DATE in fields:
                    stated = {_INNER_DATE: stated[_OUTER_DATE]}
                step += "[]" if isinstance(child, list) else ""
                visit(child, (*path, step), fields | stated if stated else fields)

    visit(document, (), {})
    return groups


def _option_paths(groups: dict[_Path, Group], own: dict[_Path, set[str | None]]) -> list[_Path]:
    """Where the records have prices or vols among their `own` fields, and strikes or symbols."""
    found = [
        path
        for path, group in groups.items()
        if own[path] & QUOTE_FIELDS and "strike" in own[path] | _fields(group.inherited)
    ]
    # Beside bids and asks, other prices are of trades or of a list such as the most active.
    found = [path for path in found if {"bid", "ask"} & own[path]] or found
    # A list inside a whole option, such as that of related ones, is no part of the chain.
    typed = [path for path in found if own[path] & {"type", "symbol"} and "strike" in own[path]]
    whole = [path for path in typed if len(groups[path].records) > 1]
    found = [path for path in found if not _is_within(path, whole)]
    # Nor is a list that has neither a strike nor a type of its own, such as that of trades.
    found = [p for p in found if "strike" in own[p] or not _is_within(p, found) or "*" in p[-1]]
    outer = _outer_paths(found)
    return [path for path in found if path not in outer]


def _outer_paths(paths: list[_Path]) -> set[_Path]:
    """The paths of all the objects that hold these."""
    return {path[:end] for path in paths for end in range(len(path))}


def _is_within(path: _Path, others: list[_Path]) -> bool:
    return not _outer_paths([path]).isdisjoint(others)


def with_parents(group: Group) -> Iterator[Record]:
    """The records, with those of their parents' fields that are not the underlying's own."""
    own = _fields(group.records)
    cells = {name: cell for fields in _distinct(group.inherited) for name, cell in fields.items()}
    names = {name: name for name, cell in cells.items() if _applies(name, cell, own)}
    innermost = next((name for name in (_INNER_DATE, _OUTER_DATE, "date") if name in names), None)
    if innermost and _is_expiry(innermost, group):
        del names[innermost]
        if not (own | _fields(group.inherited)) & {"expiry", "symbol"}:
            names[innermost] = "expiry"
    if names.get(_OUTER_DATE) == _OUTER_DATE and "quote_date" not in own:
        names[_OUTER_DATE] = "quote date"
    for record, fields in zip(group.records, group.inherited, strict=True):
        yield {new: fields[name] for name, new in names.items() if name in fields} | record


def _flatten(value: Record, prefix: str, record: Record) -> Iterator[tuple[str, Record, object]]:
    """Adds the object's fields to `record`, and yields the values that hold other records.

    Each comes with its step in the path, and with what its key states.
    """
    is_map = _is_map(value)
    for key, child in value.items():
        if not isinstance(child, dict | list):
            record[prefix + key] = child
        elif stated := _stated_by_key(key):
            yield "*", stated, child
        elif _is_ticker(key, child):
            yield "*", {"underlying": key}, child
        elif is_map or isinstance(child, list):
            yield "*" if is_map else prefix + key, {}, child
        else:
            yield from _flatten(child, f"{prefix}{key}.", record)


def _is_map(value: Record) -> bool:
    """Whether the object holds nothing but records of one form, under keys such as their ids."""
    forms = (child.keys() if isinstance(child, dict) else None for child in value.values())
    first = next(forms, None)
    if not first or len(value) < 2 or any(form != first for form in forms):
        return False
    return not any(identify(key, {}).field for key in value)


@functools.lru_cache(maxsize=4096)  # A document has few distinct keys and many objects.
def _stated_by_key(key: str) -> Record:
    """The field that a key holds, if it is data."""
    if to_contract(key):
        return {"symbol": key}
    if date := date_in_text(key):
        return {_OUTER_DATE: date}
    if is_number(key):
        return {_OUTER_DATE if len(key) >= _UNIX_TIME_DIGITS and to_date(key) else "strike": key}
    side = side_in_name(key)
    return {"type": side} if side else {}


def _is_ticker(key: str, value: Record | list[object]) -> bool:
    """Whether the key names an underlying, as in {"XYZ": {"calls": [...]}}."""
    children = value.values() if isinstance(value, dict) else value
    return bool(_TICKER.fullmatch(key)) and any(isinstance(x, dict | list) for x in children)


def _distinct(records: Iterable[Record]) -> Iterable[Record]:
    """Each object once. The records of one list share the object of their parents' fields."""
    return {id(record): record for record in records}.values()


def _fields(records: Iterable[Record]) -> set[str | None]:
    """The fields that the records name. An option's symbol counts as a strike too."""
    fields: set[str | None] = set()
    examples = {n: c for record in _distinct(records) for n, c in record.items() if c is not None}
    for name, cell in examples.items():
        field = identify(name, {}).field
        if field in ("symbol", "underlying", "type") and to_contract(cell):
            fields |= {"symbol", "strike"}
        elif field not in ("symbol", "type") or to_is_call(cell) is not None:
            fields.add(field)
    return fields


def _applies(name: str, cell: object, own: set[str | None]) -> bool:
    """Whether a parent's field says something of its options that they do not say themselves."""
    field = identify(name, {}).field
    if field == "type":
        return field not in own and to_is_call(cell) is not None
    return field is None or field not in own | QUOTE_FIELDS


def _is_expiry(name: str, group: Group) -> bool:
    """Whether the parents' date of that name is their records' expiry, and so no quote date."""
    dates = [fields.get(name) for fields in group.inherited]
    first, last = (group.inherited[i] | group.records[i] for i in (0, -1))
    if _fields([first]) & {"expiry", "symbol"}:
        # On its last day an option's quote date is its expiry too, so two records are checked.
        return _expires_on(dates[0], first) and _expires_on(dates[-1], last)
    period = next((each for each in first if identify(each, {}).field in TIME_FIELDS), None)
    # Under a quote date, the times to expiry would differ.
    pairs = zip(dates, group.records, strict=True)
    periods = {record.get(period or "") for date, record in pairs if date == dates[0]}
    return len(periods) == 1 and (name != "date" or len(set(dates)) > 1)


def _expires_on(date: object, fields: Record) -> bool:
    """Whether the record's symbol or expiry has that date, give or take a time zone's day."""
    written = [cell for name, cell in fields.items() if identify(name, {}).field == "expiry"]
    expiries = [to_date(cell or "", dayfirst) for cell in written for dayfirst in (False, True)]
    expiries += [contract.expiry for contract in map(to_contract, fields.values()) if contract]
    day = to_date(date or "")
    return any(day and each and abs(each.toordinal() - day.toordinal()) <= 1 for each in expiries)
