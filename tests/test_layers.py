"""The package's shape: which way imports run, and where things live."""

import ast
import graphlib
import inspect
from pathlib import Path

import jaxcos as jc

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
        "market",
    ),
    *("calibration", "plot", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """The package's modules that this one names, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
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
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_hints_stay_in_numerics():
    for module in (m for m in MODULES if layer(m) > 0):
        for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "jaxcos.numerics.hints":
                # A program may name a set of compiler options, and nothing else.
                assert all(alias.name.isupper() for alias in node.names), module


def test_no_public_function_hides_a_module():
    functions = {name for name in jc.__all__ if inspect.isfunction(getattr(jc, name))}
    assert not functions & {m.rpartition(".")[2] for m in MODULES if not m.startswith("cli.")}


def test_the_tests_mirror_the_package():
    def folders(root, pattern):
        return {path.parent.name for path in root.glob(f"*/{pattern}")}

    assert folders(Path(__file__).parent, "test_*.py") == folders(PACKAGE, "__init__.py")
