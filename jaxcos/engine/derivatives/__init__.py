"""How the engine differentiates. No derivative passes through the choice of a resolution.

There are three rules for what a derivative is:

- `linear`: the value of a `FourierSolver` is linear in φ, so its derivative is the same sum over
  the derivative of φ.
- `frozen`: the value of a `GridSolver` is differentiated at the resolution that it reached.
- `implicit`: a root is differentiated through the equation that it solves.

The first two give derivatives as further columns of a solution, in the order that `partials`
defines. `jacobian` and `reverse` hand them to JAX's transforms.
"""
