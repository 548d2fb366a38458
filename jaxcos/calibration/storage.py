"""A fit as versioned JSON. The format is described in docs/calibration.md."""

import json
import math
import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, get_type_hints

import jax
import numpy as np

from jaxcos.calibration.doubts import NAMED, STATUSES, Cause, Doubt
from jaxcos.calibration.status import Status
from jaxcos.files import write_atomically
from jaxcos.models import MODELS
from jaxcos.models.base import Model, field_names
from jaxcos.models.validity import check_model

FORMAT, VERSION = "jaxcos-fit", 1
_LARGEST_FILE = 1 << 28


def model_name(cls: type[Model]) -> str:
    """A built-in model's name on the command line, or else the class's own name."""
    return next((name for name, known in MODELS.items() if known is cls), cls.__qualname__)


def to_json(value: Any) -> Any:
    """Numbers, arrays and models as strict JSON, in which null stands for what is not finite."""
    if isinstance(value, Model):
        return {name: to_json(getattr(value, name)) for name in field_names(value)}
    if value is None:
        return None
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [to_json(item) for item in value]
    return value if math.isfinite(value) else None


def to_record(fit: Any) -> dict[str, Any]:
    if np.ndim(fit.rmse):
        raise ValueError("this is a stack of fits: pick one with jax.tree.map(lambda x: x[i], fit)")
    # Version 1 has five statuses. The later ones follow from the doubt, which is an optional key.
    status = Status(int(fit.status))
    record = {
        "format": FORMAT,
        "version": VERSION,
        "model": model_name(type(fit.model)),
        "parameters": to_json(fit.model),
        "standard_errors": to_json(fit.standard_errors),
        "at_bound": to_json(fit.at_bound),
        "undetermined": to_json(fit.undetermined),
        "rmse": to_json(fit.rmse),
        "converged": bool(fit.converged),
        "status": (status if status <= Status.NO_START else Status.INACCURATE).name.lower(),
        "steps": int(fit.steps),
        "quotes": len(fit.residuals),
        "residuals": to_json(fit.residuals),
    }
    if np.isfinite(fit.weighted_rmse):
        record["weighted_rmse"] = to_json(fit.weighted_rmse)
    if (doubt := fit._doubt).cause:
        record["doubt"] = {
            "cause": Cause(int(doubt.cause)).name.lower(),
            "message": fit.message,
            "total": int(doubt.total),
            "places": to_json(doubt.places),
            "quotes": to_json(doubt.quotes),
        }
    return record


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    text = json.dumps(to_record(fit), indent=1, allow_nan=False)
    write_atomically(path, (text + "\n").encode())


def load(path: str | os.PathLike[str], cls: type[Model] | None = None) -> dict[str, Any]:
    """The fields of the `Fit` that a file holds."""
    with open(path, "rb") as file:
        content = file.read(_LARGEST_FILE)
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a saved fit: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved fit, as Fit.save and --output write")
    version, name = record.get("version"), record.get("model")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxcos reads up to {VERSION}: "
            "upgrade jaxcos"
        )
    if type(version) is not int or version < 1 or not isinstance(name, str):
        raise ValueError(f"{path} is damaged: it does not state its version and model")
    if not name.isprintable():
        raise ValueError(f"{path} is damaged: its model is {name!r:.60}")
    if cls is None and name not in MODELS:
        raise ValueError(
            f"{path} holds a {name}, which is not built in: use Fit.load(path, {name})"
        )
    if cls is not None and name in MODELS and cls is not MODELS[name]:
        raise ValueError(f"{path} holds a {name} model, not a {cls.__name__}")
    try:
        return _from_record(record, cls or MODELS[name])
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is damaged: its values are nested too deeply") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _from_record(record: dict[str, Any], cls: type[Model]) -> dict[str, Any]:
    def read(key: str, kinds: tuple[type, ...] = (int, float, type(None))) -> Any:
        return _checked(key, record[key], kinds)

    def model(key: str, convert: Callable[[str, Any], Any]) -> Any:
        return _model(cls, key, record[key], convert)

    def numbers(key: str, value: Any) -> Any:
        array = np.array(_checked(key, value, (int, float, type(None))), float)
        return array if array.ndim else array.item()

    def flags(key: str, value: Any) -> Any:
        array = np.array(_checked(key, value, (bool,)))
        return array if array.ndim else array.item()

    statuses = {status.name.lower(): status for status in Status if status <= Status.NO_START}
    if (status := statuses.get(record["status"])) is None:
        raise ValueError(f"its status is {record['status']!r:.40}")
    fit = SimpleNamespace(
        model=model("parameters", numbers),
        rmse=np.float64(float(numbers("rmse", record["rmse"]))),
        converged=np.bool_(read("converged", (bool,)) is True),
        steps=np.int32(int(read("steps", (int,)))),
        residuals=np.array(read("residuals"), float),
        standard_errors=model("standard_errors", numbers),
        at_bound=model("at_bound", flags),
        undetermined=model("undetermined", flags),
        status=np.int32(status),
    )
    if fit.residuals.shape != (read("quotes", (int,)),):
        raise ValueError(f"it has {fit.residuals.size} residuals for {record['quotes']} quotes")
    models = (fit.model, fit.standard_errors, fit.at_bound, fit.undetermined)
    if len({tuple(map(np.shape, jax.tree.leaves(each))) for each in models}) > 1:
        raise ValueError("its parameters, errors and flags differ in length")
    if status != Status.NO_START:
        check_model(fit.model)
    if "weighted_rmse" in record:
        fit.weighted_rmse = np.float64(float(numbers("weighted_rmse", record["weighted_rmse"])))
    if "doubt" in record:
        fit._doubt = _doubt(record["doubt"], fit)
        if status == Status.INACCURATE:
            fit.status = np.int32(STATUSES[fit._doubt.cause])
    return vars(fit)


def _doubt(record: Any, fit: SimpleNamespace) -> Doubt:
    causes = {cause.name.lower(): cause for cause in Cause if cause}
    if not isinstance(record, dict) or record["cause"] not in causes or fit.converged:
        raise ValueError(f"its doubt is {record!r:.40}")
    cause, total = causes[record["cause"]], int(_checked("doubt", record["total"], (int,)))
    places = np.array(_checked("doubt", record["places"], (int,)), np.int32)
    quotes = np.array(_checked("doubt", record["quotes"], (int, float, type(None))), float)
    named = fit.model if cause == Cause.RUNAWAY else fit.residuals
    size = sum(map(np.size, jax.tree.leaves(named)))
    shaped = places.shape == (NAMED,) and quotes.shape == (NAMED, 3)
    if not (shaped and 0 < total <= size and np.all((places >= 0) & (places < size))):
        raise ValueError("its doubt names quotes or parameters that it does not have")
    return Doubt(np.int32(cause), np.int32(total), places, quotes)


def _model(cls: type[Model], key: str, values: Any, convert: Callable[[str, Any], Any]) -> Model:
    names = field_names(cls)
    if not isinstance(values, dict) or set(values) != set(names):
        raise ValueError(f"its {key} must be those of {cls.__name__}: {', '.join(names)}")
    # The constructor would turn flags into numbers.
    model = object.__new__(cls)
    for name in names:
        inner = get_type_hints(cls)[name] if isinstance(values[name], dict) else None
        if isinstance(inner, type) and issubclass(inner, Model):
            vars(model)[name] = _model(inner, key, values[name], convert)
        else:
            vars(model)[name] = convert(f"{key}.{name}", values[name])
    return model


def _checked(key: str, value: Any, kinds: tuple[type, ...]) -> Any:
    if isinstance(value, list):
        return [_checked(key, item, kinds) for item in value]
    if type(value) not in kinds:
        raise ValueError(f"its {key} holds {value!r:.40}")
    return value
