"""Checks of a model: its type, the shapes of its parameters, and that they lie in its domain."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxcos.checks import Interval
from jaxcos.models.base import Model, Parameter, field_names, interval, is_user_defined, summands
from jaxcos.models.mistakes import not_a_number
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics.arrays import is_traced, namespace, numpy_or_jit
from jaxcos.numerics.types import BoolArray


def require_model(model: object) -> None:
    """Raise TypeError unless `model` is a `Model` whose fields are real numbers or models."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model instance such as Black(0.2), got {model!r}")
    for part, name, value in _fields(model):
        if type(value) is float:  # The usual case, which needs no further look.
            continue
        if isinstance(value, Model):
            require_model(value)
            continue
        # A user's own formula may take None for a term that is left out. A built-in one cannot.
        is_missing = value is None and not is_user_defined(part)
        if is_missing or not all(map(_is_real, jax.tree.leaves(value))):
            raise not_a_number(type(part).__name__, name, value)


def require_one_asset(model: Model | type[Model]) -> None:
    """Raise ValueError if the model, or the class of models, is one of two assets."""
    kind = model if isinstance(model, type) else type(model)
    if issubclass(kind, TwoAssetModel):
        raise ValueError(
            f"{kind.__name__} is a model of two assets, and this needs a model of one. It goes "
            "with price, price_with_error and greeks, for a Basket, BestOf or WorstOf contract"
        )


def check_model(model: Model) -> None:
    """Raise ValueError if concrete parameters of `model` lie outside its domain."""
    require_model(model)
    for part in summands(model):
        for name, value, allowed in _parameters(part):
            allowed.check(f"{type(part).__name__} parameter {name}", value)
        for condition, holds in part.conditions().items():
            if not is_traced(holds) and not np.all(holds):
                raise ValueError(f"{part!r} needs {condition}")


@numpy_or_jit
def model_is_valid(model: Model) -> BoolArray:
    """Whether the parameters, which may be traced, meet the model's domain and conditions."""
    valid = namespace(*jax.tree.leaves(model)).asarray(True)
    in_domain = [allowed.holds(value) for _, value, allowed in _parameters(model)]
    for holds in (*in_domain, *model.conditions().values()):
        valid = valid & (namespace(holds).all(holds) if np.ndim(holds) else holds)
    return valid


def require_single_model(model: Model) -> None:
    """Reject a batch of parameter sets, which would broadcast against the frequencies.

    A field may rightly be an array, as in `PiecewiseHeston`. So the test is whether `log_cf` gives
    one number for one frequency.
    """
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(model)):
        u, maturity = jnp.zeros((), complex), jnp.ones(())
        placeholder = jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), model)
        frequencies = (u, u) if isinstance(model, TwoAssetModel) else (u,)
        if jax.eval_shape(type(model).log_cf, placeholder, *frequencies, maturity).shape:
            shapes = jax.tree.map(jnp.shape, model)
            raise ValueError(f"a batch of models goes through jax.vmap; got the shapes {shapes}")


def _is_real(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind in "fiub"


def _parameters(model: Model) -> Iterator[tuple[str, Parameter, Interval]]:
    """The name, value and domain of every numeric field, those of nested models included."""
    for part, name, value in _fields(model):
        if isinstance(value, Model):
            yield from _parameters(value)
        else:
            for leaf in [value] if type(value) is float else jax.tree.leaves(value):
                yield name, leaf, interval(part, name)


def _fields(model: Model) -> list[tuple[Model, str, Parameter]]:
    """The owner, name and value of each field of the model, or of the parts of a sum."""
    return [
        (part, name, getattr(part, name)) for part in summands(model) for name in field_names(part)
    ]
