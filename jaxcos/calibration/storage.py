"""A fit as versioned JSON. The format is described in docs/calibration.md."""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias, get_type_hints

import jax
import numpy as np

from jaxcos.calibration.defects import MAX_NAMED, NO_DEFECT, STATUS_OF_DEFECT, Defect
from jaxcos.calibration.doubts import Diagnosis
from jaxcos.calibration.report import ConcreteFit, require_single_fit
from jaxcos.calibration.status import Status
from jaxcos.files import write_atomically
from jaxcos.models import PARTS, TWO_ASSET_MODELS, names
from jaxcos.models.base import Model, sum_of
from jaxcos.models.validity import check_model
from jaxcos.numerics.types import AnyArray, BoolArray, FloatArray, PyTree
from jaxcos.term_structure import Curve, Market

Json: TypeAlias = Annotated[Any, "a number, string, boolean or None, or a list or dict of them"]
Classes: TypeAlias = Sequence[type[Model]]

FORMAT, VERSION = "jaxcos-fit", 1
# Reading stops after 256 MB, room for about ten million residuals, so that a wrong file or an
# endless stream cannot fill the memory.
_LARGEST_FILE = 1 << 28
# The statuses that version 1 can name. A status that stands for a defect is written as
# "inaccurate", and is restored from the diagnosis, which is under the optional key "doubt".
_STATUSES = {status.name.lower(): status for status in Status if status <= Status.NO_START}
# The defects that "doubt" can name. Released readers refuse any other, so a lack of quotes is under
# an optional key of its own.
_DEFECTS = {defect.name.lower(): defect for defect in Defect if Defect.NONE < defect <= Defect.POOR}
# The types of a number in a file, where null stands for one that is not finite.
_NUMBER = (int, float, type(None))


def model_name(classes: Sequence[type[Model]]) -> str:
    """Each part's name on the command line if it is built in, or else its class's own name."""
    built_in = {cls: name for name, cls in (PARTS | TWO_ASSET_MODELS).items()}
    return "+".join(built_in.get(cls, cls.__qualname__) for cls in classes)


def to_json(value: Model | AnyArray | None) -> Json:
    """Numbers, arrays and models as strict JSON, in which null stands for what is not finite."""
    if isinstance(value, Model):
        return {name: to_json(field) for name, field in names.values_by_name(value).items()}
    if value is None:
        return None
    plain = np.asarray(value).tolist()
    if isinstance(plain, list):
        return [to_json(item) for item in plain]
    return plain if math.isfinite(plain) else None


def market_to_json(market: Market) -> dict[str, Json]:
    """The arguments of `Market` that differ from their defaults, and the rate and the dividend."""
    record = {"spot": to_json(market.spot)}
    for name, rate in (("rate", market.rate), ("dividend", market.dividend)):
        is_curve = isinstance(rate, Curve)
        record[name] = (
            {key: to_json(x) for key, x in vars(rate).items()} if is_curve else to_json(rate)
        )
    if len(market.cash_dividends):
        record["cash_dividends"] = to_json(market.cash_dividends)
        record["dividend_model"] = market.dividend_model
    if market.date is not None:
        record["date"] = market.date.isoformat()
    return record


def to_record(fit: ConcreteFit) -> dict[str, Json]:
    """The JSON object that a saved fit consists of."""
    require_single_fit(fit)
    status = Status(int(fit.status))
    if status not in _STATUSES.values():
        status = Status.INACCURATE
    record = {
        "format": FORMAT,
        "version": VERSION,
        "model": model_name(names.classes_of(fit.model)),
        "parameters": to_json(fit.model),
        "standard_errors": to_json(fit.standard_errors),
        "at_bound": to_json(fit.at_bound),
        "undetermined": to_json(fit.undetermined),
        "rmse": to_json(fit.rmse),
        "converged": bool(fit.converged),
        "status": status.name.lower(),
        "steps": int(fit.steps),
        "quotes": len(fit.residuals),
        "residuals": to_json(fit.residuals),
    }
    if np.isfinite(fit.weighted_rmse):
        record["weighted_rmse"] = to_json(fit.weighted_rmse)
    if any(map(np.any, jax.tree.leaves(fit.held))):
        record["held"] = to_json(fit.held)
    if fit.market is not None:
        record["market"] = market_to_json(fit.market)
    diagnosis = fit._doubt
    if diagnosis.cause == Defect.TOO_FEW_QUOTES:
        record["missing_quotes"] = int(diagnosis.total)
    elif diagnosis.cause != Defect.NONE:
        record["doubt"] = {
            "cause": Defect(int(diagnosis.cause)).name.lower(),
            "message": fit.message,
            "total": int(diagnosis.total),
            "places": to_json(diagnosis.places),
            "quotes": to_json(diagnosis.quotes),
        }
    return record


def save(fit: ConcreteFit, path: str | os.PathLike[str]) -> None:
    text = json.dumps(to_record(fit), indent=1, allow_nan=False)
    write_atomically(path, (text + "\n").encode())


def load(path: str | os.PathLike[str], given: Classes = ()) -> dict[str, PyTree]:
    """The fields of the `Fit` that a file holds. Any damage to the file is a ValueError.

    `given` are the caller's classes: of every part of the model, or of those that are not built in.
    """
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
    classes = _classes(path, name, given)
    try:
        return _from_record(record, classes)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is damaged: its values are nested too deeply") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _classes(path: str | os.PathLike[str], name: str, given: Classes) -> Classes:
    """The class of each part of the model that a file names."""
    parts = name.split("+")
    users = [part for part in parts if part not in PARTS]
    if users and not given:
        needed = users[0] if len(users) == 1 else f"({', '.join(users)})"
        raise ValueError(
            f"{path} holds a {name}, which is not built in: use Fit.load(path, {needed})"
        )
    supplied = iter(given)
    is_whole = len(given) == len(parts)
    classes = given if is_whole else [PARTS.get(part) or next(supplied, Model) for part in parts]
    matches = all(PARTS.get(part, cls) is cls for part, cls in zip(parts, classes, strict=True))
    if not matches or len(given) not in (len(parts), len(users)):
        raise ValueError(f"{path} holds a {name} model, not a {names.title(given)}")
    return classes


def _from_record(record: dict[str, Json], classes: Classes) -> dict[str, PyTree]:
    """The fields of a `Fit`, each checked. The caller adds the file's name to any error."""

    def read(key: str, types: tuple[type, ...]) -> Json:
        return _checked(key, record[key], types)

    def read_float(key: str) -> np.float64:
        return np.float64(float(_numbers(key, record[key])))

    status = _STATUSES.get(record["status"])
    if status is None:
        raise ValueError(f"its status is {record['status']!r:.40}")
    fields: dict[str, PyTree] = {
        "model": _model(classes, "parameters", record["parameters"], _numbers),
        "rmse": read_float("rmse"),
        "converged": np.bool_(read("converged", (bool,)) is True),
        "steps": np.int32(int(read("steps", (int,)))),
        "residuals": np.array(read("residuals", _NUMBER), float),
        "standard_errors": _model(classes, "standard_errors", record["standard_errors"], _numbers),
        "at_bound": _model(classes, "at_bound", record["at_bound"], _flags),
        "undetermined": _model(classes, "undetermined", record["undetermined"], _flags),
        "status": np.int32(status),
    }
    residuals = fields["residuals"]
    if residuals.shape != (read("quotes", (int,)),):
        raise ValueError(f"it has {residuals.size} residuals for {record['quotes']} quotes")
    if "held" in record:
        fields["held"] = _model(classes, "held", record["held"], _flags)
    models = [value for value in fields.values() if isinstance(value, Model)]
    if len({tuple(map(np.shape, jax.tree.leaves(model))) for model in models}) > 1:
        raise ValueError("its parameters, errors and flags differ in length")
    if status != Status.NO_START:  # A fit that found no start has NaN for its parameters.
        check_model(fields["model"])
    if "weighted_rmse" in record:
        fields["weighted_rmse"] = read_float("weighted_rmse")
    if "market" in record:
        fields["market"] = _market(record["market"])
    if "doubt" in record:
        fields["_doubt"] = _diagnosis(record["doubt"], fields)
    elif "missing_quotes" in record:
        total = np.int32(int(read("missing_quotes", (int,))))
        if total < 1 or fields["converged"]:
            raise ValueError(f"its missing_quotes is {total}")
        fields["_doubt"] = NO_DEFECT._replace(cause=np.int32(Defect.TOO_FEW_QUOTES), total=total)
    if "_doubt" in fields and status == Status.INACCURATE:
        fields["status"] = np.int32(STATUS_OF_DEFECT[Defect(int(fields["_doubt"].cause))])
    return fields


def _market(record: Json) -> Market:
    if not isinstance(record, dict):
        raise ValueError(f"its market is {record!r:.40}")

    def read(key: str, value: Json) -> object:
        if isinstance(value, dict):
            return Curve(*(_numbers(f"market.{key}", value[name]) for name in ("times", "rates")))
        return value if key in ("dividend_model", "date") else _numbers(f"market.{key}", value)

    # A later release may write further keys.
    known = [field.name for field in dataclasses.fields(Market) if field.name in record]
    return Market(**{key: read(key, record[key]) for key in known})  # type: ignore[arg-type]


def _diagnosis(record: Json, fields: dict[str, PyTree]) -> Diagnosis:
    """The diagnosis in `record`, checked against the other `fields` of its fit."""
    if not isinstance(record, dict) or record["cause"] not in _DEFECTS or fields["converged"]:
        raise ValueError(f"its doubt is {record!r:.40}")
    defect = _DEFECTS[record["cause"]]
    total = int(_checked("doubt", record["total"], (int,)))
    indices = np.array(_checked("doubt", record["places"], (int,)), np.int32)
    quotes = np.array(_checked("doubt", record["quotes"], _NUMBER), float)
    indexed = fields["model"] if defect == Defect.RUNAWAY else fields["residuals"]
    size = sum(map(np.size, jax.tree.leaves(indexed)))
    has_shapes = indices.shape == (MAX_NAMED,) and quotes.shape == (MAX_NAMED, 3)
    if not (has_shapes and 0 < total <= size and np.all((indices >= 0) & (indices < size))):
        raise ValueError("its doubt names quotes or parameters that it does not have")
    return Diagnosis(np.int32(defect), np.int32(total), indices, quotes)


def _model(
    classes: Classes, key: str, values: Json, convert: Callable[[str, Json], AnyArray]
) -> Model:
    """A model of these parts whose fields are the converted `values`. Errors name `key`."""
    places = names.places(classes)
    if not isinstance(values, dict) or set(values) != set(places):
        raise ValueError(f"its {key} must be those of {names.title(classes)}: {', '.join(places)}")
    # The constructors are bypassed, because they would turn booleans into floats.
    parts = [object.__new__(cls) for cls in classes]
    for name, (part, field) in places.items():
        # A field that is itself a model is stored as an object, and its annotation has its class.
        inner = get_type_hints(classes[part])[field] if isinstance(values[name], dict) else None
        if isinstance(inner, type) and issubclass(inner, Model):
            vars(parts[part])[field] = _model([inner], key, values[name], convert)
        else:
            vars(parts[part])[field] = convert(f"{key}.{name}", values[name])
    return sum_of(parts)


def _numbers(key: str, value: Json) -> FloatArray:
    array = np.array(_checked(key, value, _NUMBER), float)
    return array if array.ndim else array.item()


def _flags(key: str, value: Json) -> BoolArray:
    array = np.array(_checked(key, value, (bool,)))
    return array if array.ndim else array.item()


def _checked(key: str, value: Json, types: tuple[type, ...]) -> Json:
    """`value`, if it has exactly one of `types`, or is a nested list of such values."""
    if isinstance(value, list):
        return [_checked(key, item, types) for item in value]
    if type(value) not in types:
        raise ValueError(f"its {key} holds {value!r:.40}")
    return value
