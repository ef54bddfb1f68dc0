"""How a solver ended."""

import enum
from typing import NamedTuple

import jax
from jax import Array

from jaxlrr._backend.tracing import is_traced


class Status(enum.IntEnum):
    """How a computation ended. Results hold it as an integer array, so that it can be vmapped.

    >>> print(Status(1).message)
    The solver ran out of iterations: raise max_iter or tol, or use float64.
    """

    CONVERGED = 0
    MAX_ITER = 1
    INVALID_INPUT = 2
    BREAKDOWN = 3
    INFEASIBLE = 4
    ZERO_REPRESENTATION = 5
    IMPRECISE = 6

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solver met its stopping rule.",
    Status.MAX_ITER: "The solver ran out of iterations: raise max_iter or tol, or use float64.",
    Status.INVALID_INPUT: "An input holds NaN or inf, or a parameter such as lam is out of range.",
    Status.BREAKDOWN: "The iteration overflowed: choose lam within lam_range(X), or use float64.",
    Status.INFEASIBLE: (
        "The constraints cannot all hold. For solve_clean, X is not in the span of the dictionary: "
        "use solve, which allows errors."
    ),
    Status.ZERO_REPRESENTATION: (
        "Z = 0, so no sample has a label: raise lam above lam_range(X)[0], or leave lam out."
    ),
    Status.IMPRECISE: (
        "Rounding hides the optimum at this lam: use float64, with jax_enable_x64, "
        "or lower lam, raise tol, or rescale the data. Mask any fill value, such as 1e20."
    ),
}


class Report(NamedTuple):
    """How a solver fared: the last fields of a `Solution`."""

    objective: Array
    gap: Array
    iterations: Array
    status: Array


class Result:
    """What every result with a `Status` can tell."""

    @property
    def converged(self) -> Array:
        """Whether the stopping rule was met: by default, a finite ``gap`` within ``tol``."""
        status, success = self.status, int(Status.CONVERGED)  # type: ignore[attr-defined]
        if is_traced(status) or getattr(status, "committed", True):
            return status == success
        return jax.device_put(jax.device_get(status) == success)  # JAX's own == would compile.
