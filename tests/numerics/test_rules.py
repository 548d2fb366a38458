"""Derivative rules that are sealed in a primitive."""

import subprocess
import sys


def test_the_first_rule_of_a_process_leaves_compiled_functions_alone():
    script = """
import jax
from jaxcos.numerics.rules import with_rule

square = with_rule(lambda x: x * x, lambda x, change: (x[0] * x[0], 2 * x[0] * change[0]))
traces = []
function = jax.jit(lambda x: traces.append(x) or square(x))
assert [function(2.0), function(3.0), len(traces)] == [4, 9, 1]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
