"""An adaptor through which the search runs any optax optimiser.

An optimiser is a static argument of the compiled search. The adaptor compares optimisers by how
they were made, so that one built again with the same arguments reuses the compiled program.
"""

import functools
import inspect
import types
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax

from jaxcos.calibration.marquardt import Marquardt, MarquardtState
from jaxcos.numerics.types import FloatArray, PyTree

if TYPE_CHECKING:
    import optax

# Optax's states are known by their names, so that a fit with the default optimiser need not import
# optax. An optimiser with one of the first kind adapts its step until the cost falls.
_ADAPTIVE_STEP_STATES = {
    "ScaleByZoomLinesearchState",
    "ScaleByBacktrackingLinesearchState",
    "MarquardtState",
}
# An optimiser with one of these skips updates on purpose.
_PAUSING_STATES = {
    "MultiStepsState",
    "ApplyEvery",
    "ConditionallyMaskState",
    "ConditionallyTransformState",
}
# A line search that fails may succeed at a later try, but each try prices the quotes many times.
_LINE_SEARCH_PATIENCE = 10
# This is the largest count of steps in 32 bits.
_UNLIMITED_PATIENCE = 2**31 - 1


class OptaxState(NamedTuple):
    inner: PyTree  # The optimiser's own state.
    # `optax.lookahead` expects its caller to keep these slow parameters. Others have None.
    slow_point: FloatArray | None


class Optax:
    """An optax optimiser on a vector, which equals another that was made in the same way.

    Optax's transformations are closures, and each call of `optax.lbfgs()` makes new ones, so they
    never compare equal themselves.
    """

    def __init__(self, optimizer: "optax.GradientTransformation") -> None:
        self._optimizer = optimizer
        self._key = _structural_key(optimizer, ())

    def init(self, point: FloatArray) -> OptaxState:
        import optax

        # Only its state reveals a `lookahead`, whose `init` takes a pair of points.
        pair = optax.LookaheadParams(point, point)
        try:
            names = _node_types(jax.eval_shape(self._optimizer.init, pair))
        except (TypeError, ValueError, AttributeError):  # This optimiser takes only an array.
            names = set()
        if "DifferentiallyPrivateAggregateState" in names:
            raise TypeError(
                "optimizer cannot be dpsgd or differentially_private_aggregate, which need a "
                "gradient for each example"
            )
        if "LookaheadState" in names:
            return OptaxState(self._optimizer.init(pair), point)
        return OptaxState(self._optimizer.init(point), None)

    def update(
        self, gradient: FloatArray, state: OptaxState, point: FloatArray, **extras: Any
    ) -> tuple[FloatArray, OptaxState]:
        """The change in `point`, and the new state. `extras` are optax's extra arguments."""
        import optax

        names, cost = _node_types(state.inner), extras["value_fn"]
        # A line search refuses arguments that it does not know, so these go only where needed.
        if "HutchinsonState" in names:
            extras["obj_fn"] = cost
        if "SAMState" in names:
            extras["grad_fn"] = lambda point, _: jax.grad(cost)(point)
        accepted = inspect.signature(self._optimizer.update).parameters
        if all(each.kind != each.VAR_KEYWORD for each in accepted.values()):
            extras = {name: value for name, value in extras.items() if name in accepted}
        if state.slow_point is None:
            update, inner = self._optimizer.update(gradient, state.inner, point, **extras)
            return update, OptaxState(inner, None)
        try:
            pair = optax.LookaheadParams(point, state.slow_point)
            update, inner = self._optimizer.update(gradient, state.inner, pair, **extras)
        except (TypeError, ValueError) as error:
            raise TypeError(
                "optimizer: lookahead must be the outermost transformation, and passes on nothing "
                "but the gradient, so it cannot wrap lbfgs, polyak_sgd or levenberg_marquardt"
            ) from error
        return update.fast, OptaxState(inner, state.slow_point + update.slow)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optax) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


Optimizer: TypeAlias = Marquardt | Optax


def as_optimizer(optimizer: "optax.GradientTransformation | None") -> Optimizer:
    """The `optimizer` argument of `calibrate`, as the hashable value that the search takes."""
    if optimizer is None:
        return Marquardt()
    import optax

    # `MultiSteps.gradient_transformation` would drop the arguments that a line search needs, so
    # the transformation is built here from the `MultiSteps` object that owns `update`.
    owner = getattr(getattr(optimizer, "update", None), "__self__", None)
    if isinstance(owner, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(owner.init, owner.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be from optax, such as optax.lbfgs(), got {optimizer!r}")
    marquardt = getattr(optimizer.update, "on_vectors", None)
    # A damping that is an array could not be hashed.
    if isinstance(marquardt, Marquardt) and isinstance(marquardt.damping, int | float):
        return marquardt
    return Optax(optax.with_extra_args_support(optimizer))


def patience(state: PyTree) -> int:
    """The number of steps without a move after which the optimiser with this state has stalled.

    An optimiser that adapts its step and does not move has found no way down. Any other may be
    accumulating gradients or waiting on a schedule.
    """
    if isinstance(state, MarquardtState):
        return 1
    names = _node_types(state)
    if names & _ADAPTIVE_STEP_STATES and not names & _PAUSING_STATES:
        return _LINE_SEARCH_PATIENCE
    return _UNLIMITED_PATIENCE


class _ByIdentity:
    """A key that compares an object by identity. It keeps the object, so its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _node_types(state: PyTree) -> set[str]:
    """The names of the types of all of the nodes of a pytree."""
    names: set[str] = set()

    def visit(node: object) -> bool:
        names.add(type(node).__name__)
        return False

    jax.tree.leaves(state, is_leaf=visit)
    return names


def _structural_key(value: object, parents: tuple[int, ...]) -> object:
    """A hashable key that is equal for values built alike, found by looking inside closures.

    `parents` holds the ids of the values that contain this one, so that a cycle ends.
    """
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
    elif isinstance(value, types.FunctionType) and _is_library_closure(value):
        cells = [_cell_contents(cell) for cell in value.__closure__ or ()]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    else:
        return _ByIdentity(value)
    return type(value), tuple(_structural_key(part, (*parents, id(value))) for part in parts)


def _is_library_closure(function: types.FunctionType) -> bool:
    """Whether optax or jaxcos made `function`. A user's may read globals that change."""
    package, _, _ = function.__globals__.get("__name__", "").partition(".")
    return "<locals>" in function.__qualname__ and package in ("optax", "jaxcos")


def _cell_contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # The enclosing call never set this variable.
        return None
