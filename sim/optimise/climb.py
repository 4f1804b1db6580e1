"""Ascent by SciPy's L-BFGS."""

from collections.abc import Callable

from sim.basics import Array
from sim.threads import one_thread

Function = Callable[[Array], tuple[float, Array]]
"""Returns its value and its gradient."""


def climb(function: Function, start: Array, iterations: int, tolerance: float) -> tuple[Array, int]:
    """The point reached, and the iterations taken. It stops when a step gains less than `tolerance` of the value."""
    from scipy.optimize import minimize

    def negated(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return -value, -gradient

    options = {"maxiter": iterations, "ftol": tolerance, "gtol": 0}
    with one_thread():
        found = minimize(negated, start, jac=True, method="L-BFGS-B", options=options)
    return found.x, found.nit
