"""What the flags of `jaxcos calibrate` ask of a fit, for one day or for each of many."""

import argparse
import datetime
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from jaxcos.calibration import Fit, api, calibrate
from jaxcos.checks import AccuracyWarning
from jaxcos.cli import arguments as parse
from jaxcos.cli.runtime import precision_keywords
from jaxcos.market.quotes import Quotes, years_to
from jaxcos.models import Events, Heston, names
from jaxcos.models.base import Model, sum_of, summands


class Fitting(NamedTuple):
    """The arguments of `calibrate`, but for the quotes and the times of events."""

    #: An instance if a flag gives a start. With `--events` it lacks those, which `calibrate` adds.
    start: Model | parse.Classes
    options: dict[str, Any]
    events: Sequence[datetime.date | float]

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> Self:
        prior = Fit.load(arguments.prior).model if arguments.prior else None
        weight = arguments.prior_weight
        if weight is not None and prior is None:
            raise ValueError("--prior-weight goes with --prior")
        options = {
            "loss": arguments.loss,
            "feller": arguments.feller,
            "max_steps": arguments.max_steps,
            "fixed": dict(arguments.fixed),
            "bounds": dict(arguments.bounds),
            "prior": prior,
            "prior_weight": api.PRIOR_WEIGHT if weight is None else weight,
        }
        events = [event for listed in arguments.events for event in listed]
        return cls(_start(arguments, prior, bool(events)), options, events)

    @property
    def classes(self) -> parse.Classes:
        """The class of each part of the fitted model, with `Events` if there are any."""
        own = names.classes_of(self.start) if isinstance(self.start, Model) else self.start
        return (*own, Events) if self.events else own

    def event_times(self, quotes: Quotes) -> list[float]:
        """The time in years of each of `events`."""
        times = [
            years_to(quotes, event) if isinstance(event, datetime.date) else event
            for event in self.events
        ]
        for event, time in zip(self.events, times, strict=True):
            if time <= 0:
                raise ValueError(
                    f"--events must come after the day of the quotes, got {event}. News after the "
                    "close moves the price on the next trading day, so give that"
                )
        return times

    def fit(self, quotes: Quotes, event_times: Sequence[float]) -> Fit:
        options = self.options
        if self.events and not event_times:
            # On a day with no event ahead the model has no event vols to fix or to bound.
            options = options | {
                key: {
                    name: value for name, value in options[key].items() if not _is_of_events(name)
                }
                for key in ("fixed", "bounds")
            }
        with warnings.catch_warnings():
            # The summary, or the day's row, has the text of this warning.
            warnings.simplefilter("ignore", AccuracyWarning)
            return calibrate(
                self.start, quotes, events=event_times, **options, **precision_keywords()
            )

    def starting_from(self, model: Model) -> Self:
        return self._replace(start=_without_events(model) if self.events else model)


def _without_events(model: Model) -> Model:
    return sum_of([part for part in summands(model) if not isinstance(part, Events)])


def _start(
    arguments: argparse.Namespace, prior: Model | None, has_events: bool
) -> Model | parse.Classes:
    classes = arguments.model or ((Heston,) if prior is None else names.classes_of(prior))
    values = arguments.start + arguments.fixed
    if has_events:
        classes = tuple(cls for cls in classes if cls is not Events)
        if not classes:
            raise ValueError("--events adds events to a model, so --model needs another part")
        prior = prior and _without_events(prior)
        values = [(name, value) for name, value in values if not _is_of_events(name)]
    if prior is not None and names.classes_of(prior) != classes:
        raise ValueError(
            f"--prior holds a {names.title(prior)}, but --model is {names.title(classes)}"
        )
    if prior is None and not arguments.start:
        return classes
    return parse.build_model(classes, values, prior)


def _is_of_events(name: str) -> bool:
    return name.lower().removeprefix("events.") in names.places([Events])
