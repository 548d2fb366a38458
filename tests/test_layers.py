"""The package's shape: which way imports run, and what each layer may know."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import jaxcos as jc
from jaxcos.models import MODELS, TWO_ASSET_MODELS
from jaxcos.products.contract import Contract

PACKAGE = Path(jc.__file__).parent
LAYERS = [
    *(
        "numerics",
        "checks",
        "files",
        "models",
        "term_structure",
        "methods",
        "engine",
        "products",
        "pricing",
        "simulation",
        "market",
    ),
    *("_text", "calibration", "_colours", "plot", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module, for_annotations=True):
    """The package's modules that this one names, inside functions too."""
    found, tree = set(), ast.parse(MODULES[module].read_text(encoding="utf-8"))
    if not for_annotations:
        tree.body = [x for x in tree.body if not ast.unparse(x).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            full = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {n if n.removeprefix("jaxcos.") in MODULES else node.module for n in full}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    assert "jaxcos" not in found, f"{module} imports a public name from the top"
    return {name.removeprefix("jaxcos.") for name in found if name.startswith("jaxcos.")}


def layer(module):
    return LAYERS.index(module.partition(".")[0])


def test_imports_run_down_the_layers():
    upward = [(m, other) for m in MODULES for other in imports(m) if layer(other) > layer(m)]
    assert not upward


def test_no_modules_form_a_circle():
    graph = {module: imports(module, for_annotations=False) for module in MODULES}
    order = graphlib.TopologicalSorter(graph)
    assert set(order.static_order()) == set(MODULES)


def test_hints_stay_in_numerics():
    for module in (m for m in MODULES if layer(m) > 0):
        for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "jaxcos.numerics.hints":
                # A program may name a set of compiler options, and nothing else.
                assert all(alias.name.isupper() for alias in node.names), module


def names_in(module):
    """Every identifier that a module uses, and the words for a market within longer ones."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        for field in ("id", "attr", "arg", "name"):
            if isinstance(name := getattr(node, field, None), str):
                found |= {name} | {*name.split("_")} & MARKET
    return found


def within(*prefixes):
    found = [m for m in MODULES if any(f"{m}.".startswith(f"{prefix}.") for prefix in prefixes)]
    assert found, prefixes
    return found


MODEL_CLASSES = {cls.__name__ for cls in (*MODELS.values(), *TWO_ASSET_MODELS.values())}
CONTRACT_CLASSES = {"Contract"} | {
    name for name, cls in inspect.getmembers(jc, inspect.isclass) if issubclass(cls, Contract)
}
MARKET = {"spot", "dividend", "discount", "market", "strike"}
DERIVATIVE_RULES = {"custom_jvp", "custom_vjp", "custom_vmap", "with_custom_jvp", "SymbolicZero"}
COMPILING = {"Program", "pipelined", "lower_fun", "make_jaxpr"}
BATCHING = {"Tile", "Sizes", "partition", "MaturityGroups", "device", "devices"}
GREEKS = {"Greeks", "delta", "vanna", "volga", "Expansion", "Partials"}

#: The names that each part of the package must not use, as the architecture page says.
UNKNOWN = {
    ("numerics",): {"Model", "log_cf", "spot", "market"},
    ("models",): MARKET,
    ("methods",): MODEL_CLASSES
    | CONTRACT_CLASSES
    | DERIVATIVE_RULES
    | COMPILING
    | BATCHING
    | GREEKS,
    ("engine",): MODEL_CLASSES | CONTRACT_CLASSES | MARKET | GREEKS - {"Partials"} | {"Payoff"},
    ("products",): {"Model", "Method", "Solver", "solve", "jit", "numpy_or_jit"} | COMPILING,
    ("pricing",): MODEL_CLASSES | DERIVATIVE_RULES | COMPILING | {"Tile", "Sizes", "partition"},
    ("pricing.contracts",): {"Greeks", "PriceWithError", "Inputs", "warn"},
    ("simulation",): CONTRACT_CLASSES,
    ("market",): MODEL_CLASSES | {"Model"},
    ("methods.paths", "methods.asian", "methods.finite_differences"): {
        "rate",
        "Curve",
        "FlatRates",
    },
    ("methods.two_assets",): {"spot", "rate", "dividend", "FlatRates"},
}


@pytest.mark.parametrize("part", UNKNOWN, ids=" and ".join)
def test_each_layer_keeps_to_what_it_may_know(part):
    known = {module: names_in(module) & UNKNOWN[part] for module in within(*part)}
    # An implied vol is by definition that of Black's model.
    known.get("pricing.path_vols", set()).discard("Black")
    assert not {module: names for module, names in known.items() if names}


def test_the_engine_knows_solvers_only_by_their_interface():
    interface = {"methods.solver", "methods.solution", "methods.characteristic"}
    interface |= {"models.base", "models.validity"}
    used = {other for module in within("engine") for other in imports(module)}
    assert {m for m in used if m.startswith(("methods", "models", "term_structure"))} <= interface


def test_a_solver_does_not_import_another():
    families = {
        "american": "american",
        "paths": "paths",
        "asian": "paths",
        "finite_differences": "paths",
        "two_assets": "two_assets",
    }
    for folder, family in families.items():
        for module in within(f"methods.{folder}"):
            used = {other.split(".")[1] for other in imports(module) if other.count(".") == 2}
            assert {families[name] for name in used if name in families} <= {family}, module


@pytest.mark.parametrize(
    ("name", "home"),
    [
        ("Greeks", "pricing.assembly"),
        ("PriceWithError", "pricing.assembly"),
        ("OptionBatch", "pricing.options"),
        ("register_pytree_with_keys", "numerics.pytrees"),
    ],
)
def test_what_stands_once_is_made_in_one_place(name, home):
    def makes_it(module):
        nodes = ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))
        called = (node.func for node in nodes if isinstance(node, ast.Call))
        return any(name in (getattr(f, "id", None), getattr(f, "attr", None)) for f in called)

    makers = set(filter(makes_it, MODULES))
    assert makers and makers <= set(within(home))


def test_no_public_function_hides_a_module():
    functions = {name for name in jc.__all__ if inspect.isfunction(getattr(jc, name))}
    assert not functions & {m.rpartition(".")[2] for m in MODULES if not m.startswith("cli.")}


def test_the_tests_mirror_the_package():
    def folders(root, pattern):
        return {path.parent.name for path in root.glob(f"*/{pattern}")}

    assert folders(Path(__file__).parent, "test_*.py") == folders(PACKAGE, "__init__.py")
