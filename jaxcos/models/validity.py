"""Whether a model's parameters lie in its domain."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcos.checks import Interval
from jaxcos.models.base import Model, field_names, interval, is_user_defined
from jaxcos.models.mistakes import not_a_number
from jaxcos.models.two_assets import TwoAssetModel
from jaxcos.numerics.arrays import is_traced, namespace, numpy_or_jit


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model instance such as Black(0.2), got {model!r}")
    for name in field_names(model):
        if type(value := getattr(model, name)) is float:
            continue
        if isinstance(value, Model):
            require_model(value)
        # A user's own formula may take None for a part that is left out.
        elif (value is None and not is_user_defined(model)) or not all(
            map(_is_real, jax.tree.leaves(value))
        ):
            raise not_a_number(type(model).__name__, name, value)


def require_one_asset(model: Any) -> None:
    """For a model or its class, where the answer is about a single asset."""
    if issubclass(kind := model if isinstance(model, type) else type(model), TwoAssetModel):
        raise ValueError(
            f"{kind.__name__} is a model of two assets, and this needs a model of one. It goes "
            "with price, price_with_error and greeks, for a Basket, BestOf or WorstOf contract"
        )


def check_model(model: Model) -> None:
    """Raise ValueError if concrete parameters of `model` lie outside its domain."""
    require_model(model)
    for name, value, allowed in _parameters(model):
        allowed.check(f"{type(model).__name__} parameter {name}", value)
    for condition, holds in model.conditions().items():
        if not is_traced(holds) and not np.all(holds):
            raise ValueError(f"{model!r} needs {condition}")


@numpy_or_jit
def model_is_valid(model: Model) -> Any:
    xp = namespace(*jax.tree.leaves(model))
    valid = xp.asarray(True)
    tests = [allowed.holds(value) for _, value, allowed in _parameters(model)]
    for test in (*tests, *model.conditions().values()):
        valid = valid & (test if type(test) is bool else namespace(test).all(test))
    return valid


def require_single_model(model: Model) -> None:
    """Reject a batch of parameter sets, which would broadcast against the frequencies."""
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(model)):
        u, maturity = jnp.zeros((), complex), jnp.ones(())
        blank = jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), model)
        frequencies = (u, u) if isinstance(model, TwoAssetModel) else (u,)
        if jax.eval_shape(type(model).log_cf, blank, *frequencies, maturity).shape:
            shapes = jax.tree.map(jnp.shape, model)
            raise ValueError(f"a batch of models goes through jax.vmap; got the shapes {shapes}")


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind in "fiub"


def _parameters(model: Model) -> Iterator[tuple[str, Any, Interval]]:
    """Every numeric field, with those of models nested in this one."""
    for name in field_names(model):
        value = getattr(model, name)
        if isinstance(value, Model):
            yield from _parameters(value)
        else:
            for leaf in [value] if type(value) is float else jax.tree.leaves(value):
                yield name, leaf, interval(model, name)
