"""L-BFGS ascent."""

from collections.abc import Callable

from sim.scene import Array
from sim.threads import one_thread


def climb(
    function: Callable[[Array], tuple[float, Array]], start: Array, iterations: int, tolerance: float
) -> tuple[Array, int]:
    """The point reached on a function that returns its value and gradient, and the iterations taken."""
    from scipy.optimize import minimize

    def descent(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return -value, -gradient

    options = {"maxiter": iterations, "ftol": tolerance, "gtol": 0}
    with one_thread():
        result = minimize(descent, start, jac=True, method="L-BFGS-B", options=options)
    return result.x, int(result.nit)
