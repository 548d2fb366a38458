"""Valuing one leg of a contract: dealing its options into tasks, and gathering their values."""

from typing import Any

import jax
import numpy as np

from jaxcos.engine import blocks
from jaxcos.engine.ladder import climb, concrete_plan, unstacked
from jaxcos.engine.ladder_greeks import COLUMNS, climb_for_greeks
from jaxcos.methods.ladder import Ladder
from jaxcos.methods.paths.levels import Recursion
from jaxcos.methods.paths.task import Knock, Task
from jaxcos.models.base import Model
from jaxcos.models.dynamics import has_one_variance
from jaxcos.numerics.arrays import as_float, namespace, on_host
from jaxcos.products.paths.schedule import schedules
from jaxcos.products.sheets import Book, Sheet

_ROWS, _IN_ROW, _IN_ROW_FOR_GREEKS = 8, 4096, 128
# Second derivatives magnify an error, and only a bound from φ has little to spare.
_CURVATURE_MARGIN = 100
_BAND = 4  # The spots of a run span at most this many times what one of them needs.


def value_leg(
    model: Model, book: Book, dates: Any, knock: Knock | None, allowed: Any, greeks: bool
) -> Sheet:
    """Options with early exercise, or a barrier's `knock`. No `dates` means any time."""
    ladder = Recursion(
        has_one_variance(model), is_exercised=knock is None, is_american=dates is None
    )
    if greeks and not (ladder.has_variance or ladder.is_american):
        allowed = allowed / _CURVATURE_MARGIN
    leg = model, book, dates, knock, allowed
    bands = _bands(ladder, *leg) if np.prod(book.shape) > 1 and on_host(leg) else 0
    return value_by(ladder, *leg, greeks, bands)


def value_by(
    ladder: Ladder,
    model: Model,
    book: Book,
    dates: Any,
    knock: Any,
    allowed: Any,
    greeks: bool,
    bands: Any = 0,
) -> Sheet:
    """The same, by any ladder whose tasks are `Task`s."""
    if not np.prod(book.shape):
        width = len(COLUMNS) + sum(map(np.size, jax.tree.leaves(model))) if greeks else 1
        return Sheet(np.zeros((*book.shape, width)))
    stacks = _stacks(book, knock, on_host((model, book, dates, knock, allowed)), greeks, bands)
    run = climb_for_greeks if greeks else climb
    found = [run(ladder, model, _tasks(book, dates, knock, allowed, stack)) for stack in stacks]

    xp, places = namespace(found[0].value), blocks.places(stacks).reshape(book.shape)

    def gathered(parts: Any, *last: int) -> Any:
        full = map(xp.broadcast_to, parts, (stack.shape + last for stack in stacks))
        return xp.concatenate([x.reshape(-1, *last) for x in full])[places]

    values = [xp.moveaxis(x.value, 1, -1) if greeks else x.value[..., None] for x in found]
    # The tasks had unit strikes.
    powers = np.ones(values[0].shape[-1], int)
    if greeks:
        powers[[COLUMNS.index(name) for name in ("delta", "vanna", "gamma")]] = 0, 0, -1
    strike = namespace(book.strike).asarray(book.strike)[..., None]
    return Sheet(
        gathered(values, len(powers)) * strike**powers,
        gathered(x.range_error for x in found) * book.strike,
        gathered(x.series_error for x in found) * book.strike,
        gathered(x.terms[:, None, None] for x in found),
    )


def _stacks(book: Book, knock: Any, concrete: bool, greeks: bool, bands: Any) -> list[np.ndarray]:
    """Indices by task, row and place. Traced tasks share one shape, and so one program."""
    shared = book.maturity, book.rate, book.dividend, book.call, bands
    in_row = () if knock is None else (book.strike, knock.lower, knock.upper)
    if not (concrete and greeks):
        dealt = blocks.deal(book.shape, shared, in_row, (_ROWS, _IN_ROW))
        return [block[None] for block in dealt] if concrete else [blocks.padded(dealt)]
    # Concrete Greeks have a program for one row, and one for a full block.
    stacks = []
    for block in blocks.deal(book.shape, shared, in_row, (_ROWS, _IN_ROW_FOR_GREEKS)):
        parts, rows = (list(block[:, None]), 1) if len(block) < 3 else ([block], _ROWS)
        stacks.append(blocks.padded(parts, (rows, _IN_ROW_FOR_GREEKS)))
    return stacks


def _bands(ladder: Ladder, model: Model, book: Book, dates: Any, knock: Any, allowed: Any) -> Any:
    """Labels that part concrete spots so far apart that a series would be mostly between them."""
    x = np.broadcast_to(np.log(book.spot / book.strike), book.shape).ravel()
    bands = np.zeros(len(x))
    for stack in _stacks(book, knock, True, False, 0):
        if (beyond := x[stack] - x[stack].min(axis=-1, keepdims=True)).any():
            (task,) = unstacked(_tasks(book, dates, knock, allowed, stack))
            bands[stack] = beyond // (_BAND * concrete_plan(ladder, model, task).reach)
    return bands.reshape(book.shape)


def _tasks(book: Book, dates: Any, knock: Knock | None, allowed: Any, stack: np.ndarray) -> Task:
    def take(array: Any, index: np.ndarray) -> Any:
        xp = namespace(array)
        if np.size(array) == 1:
            return xp.broadcast_to(xp.reshape(array, ()), index.shape)
        return xp.broadcast_to(array, book.shape).ravel()[index]

    by_task, by_row = stack[:, 0, 0], stack[:, :, 0]
    maturity, rate, dividend, call = (take(x, by_task) for x in book[2:6])
    spot, allowed = (as_float(take(x / book.strike, stack)) for x in (book.spot, allowed))
    if knock is not None:
        levels = (take(x / book.strike, by_row) for x in knock[:2])
        knock = Knock(*map(as_float, (*levels, *(take(x, by_task) for x in knock[2:]))))
    schedule = None if dates is None else schedules(dates, maturity)
    return Task(spot, allowed, maturity, rate, dividend, call, schedule, knock)
