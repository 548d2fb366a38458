"""The manual's reference lists every public name, once."""

import inspect
import re
from pathlib import Path

import jaxcos as jc
from jaxcos import plot

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: jaxcos\.(\S+)$", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    defined_in_plot = [
        name
        for name, value in vars(plot).items()
        if not name.startswith("_") and inspect.getmodule(value) is plot
    ]
    plots = [f"plot.{name}" for name in getattr(plot, "__all__", defined_in_plot)]
    assert sorted(listed) == sorted([*jc.__all__, *plots])
