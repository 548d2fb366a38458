"""An optax optimiser as a value: one built again with the same arguments shares its programs."""

import functools
import inspect
import types
from typing import Any

import jax

from jaxcos.calibration.marquardt import Marquardt, MarquardtState

# Optax's states, by name, so that a fit with the default optimiser need not import it.
_SEARCHING = {"ScaleByZoomLinesearchState", "ScaleByBacktrackingLinesearchState", "MarquardtState"}
_WAITING = {
    "MultiStepsState",
    "ApplyEvery",
    "ConditionallyMaskState",
    "ConditionallyTransformState",
}


def as_value(optimizer: Any) -> "Marquardt | Optax":
    """The `optimizer` argument of `calibrate`, as the search takes it."""
    if optimizer is None:
        return Marquardt()
    import optax

    # Its own `gradient_transformation` would drop the arguments that a line search needs.
    steps = getattr(getattr(optimizer, "update", None), "__self__", None)
    if isinstance(steps, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(steps.init, steps.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be from optax, such as optax.lbfgs(), got {optimizer!r}")
    plain = getattr(optimizer.update, "on_vectors", None)
    if isinstance(plain, Marquardt) and isinstance(plain.damping, int | float):
        return plain
    return Optax(optax.with_extra_args_support(optimizer))


def patience(state: Any) -> int:
    """After how many steps without a move the optimiser with this state has stalled.

    One that searches has given up. Others may be gathering gradients or waiting on a schedule.
    """
    if isinstance(state, MarquardtState):
        return 1
    names = _state_names(state)
    return 10 if names & _SEARCHING and not names & _WAITING else 2**31 - 1


class Optax:
    """An optimiser that equals another made the same way, so that the two share a program.

    Optax's transformations are closures, and each call of `optax.lbfgs()` makes new ones.
    """

    def __init__(self, optimizer: Any) -> None:
        self._optimizer, self._key = optimizer, _describe(optimizer, ())

    def init(self, point: Any) -> tuple[Any, Any]:
        """The optimiser's state, with the slow parameters that `lookahead` keeps outside it."""
        import optax

        pair = optax.LookaheadParams(point, point)
        try:
            names = _state_names(jax.eval_shape(self._optimizer.init, pair))
        except (TypeError, ValueError, AttributeError):  # It takes nothing but an array.
            names = set()
        if "DifferentiallyPrivateAggregateState" in names:
            raise TypeError(
                "optimizer cannot be dpsgd or differentially_private_aggregate, which need a "
                "gradient for each example"
            )
        if "LookaheadState" in names:
            return self._optimizer.init(pair), point
        return self._optimizer.init(point), None

    def update(self, gradient: Any, state: Any, point: Any, **extras: Any) -> tuple[Any, Any]:
        import optax

        inner, slow = state
        names, cost = _state_names(inner), extras["value_fn"]
        # A line search refuses arguments that it does not know, so these go only where needed.
        if "HutchinsonState" in names:
            extras["obj_fn"] = cost
        if "SAMState" in names:
            extras["grad_fn"] = lambda point, _: jax.grad(cost)(point)
        taken = inspect.signature(self._optimizer.update).parameters
        if all(each.kind != each.VAR_KEYWORD for each in taken.values()):
            extras = {name: value for name, value in extras.items() if name in taken}
        if slow is None:
            update, inner = self._optimizer.update(gradient, inner, point, **extras)
            return update, (inner, None)
        try:
            pair = optax.LookaheadParams(point, slow)
            update, inner = self._optimizer.update(gradient, inner, pair, **extras)
        except (TypeError, ValueError) as error:
            raise TypeError(
                "optimizer: lookahead must be the outermost transformation, and passes on nothing "
                "but the gradient, so it cannot wrap lbfgs, polyak_sgd or levenberg_marquardt"
            ) from error
        return update.fast, (inner, slow + update.slow)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optax) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class _Identity:
    """Holds on to its object, whose id could otherwise pass to another."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _state_names(state: Any) -> set[str]:
    """The types of all of the nodes of a pytree."""
    names: set[str] = set()

    def visit(node: Any) -> bool:
        names.add(type(node).__name__)
        return False

    jax.tree.leaves(state, is_leaf=visit)
    return names


def _describe(value: Any, parents: tuple[int, ...]) -> object:
    if value is None or isinstance(value, bool | int | float | str):
        return type(value), value
    if id(value) in parents:
        return parents.index(id(value))
    if isinstance(value, tuple | list):
        parts = list(value)
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType) and type(value.__self__).__name__ == "MultiSteps":
        parts = [value.__func__, vars(value.__self__)]
    elif _is_library_closure(value):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    else:
        return _Identity(value)
    return type(value), tuple(_describe(part, (*parents, id(value))) for part in parts)


def _is_library_closure(value: Any) -> bool:
    """A user's function may read globals that have changed since, so it counts by identity."""
    if not isinstance(value, types.FunctionType) or "<locals>" not in value.__qualname__:
        return False
    return value.__globals__.get("__name__", "").partition(".")[0] in ("optax", "jaxcos")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that the enclosing call never set.
        return None
