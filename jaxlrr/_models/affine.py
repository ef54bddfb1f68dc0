"""``affine=True``: each column of ``Z`` sums to 1, so ``Z`` also represents a constant row.

Such a ``Z`` does not see a shift of all the samples. So the data is centred, which keeps the
rounding of those sums from moving ``E``.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import exact_sum, unit
from jaxlrr._solution import AffineSolution, Solution
from jaxlrr._types import Data, Dictionary, PerSample


class Row(NamedTuple):
    """Ones for the data and for the dictionary, with zeros for any padding."""

    samples: PerSample
    atoms: Annotated[Array, "m"]
    centre: Array | None = None  # What `with_row` took off the data, in multiples of its row.


@jit_unoptimised
def with_row(
    X: Data, A: Dictionary | None, low: Dictionary | None, row: Row
) -> tuple[Data, Dictionary | None, Dictionary | None, Row]:
    """Append the row. Its size changes no solution, so it is that of the other entries."""
    centre = jnp.zeros_like(X[:, 0])
    if A is None:  # With a dictionary, nothing would account for the rounding of X.
        centre = lax.stop_gradient(X @ (row.samples / row.samples.sum()))
        X, lost = exact_sum(X, -centre[:, None] * row.samples)
        X, low = (X, lost) if low is None else exact_sum(X, low + lost)
    size = unit(X if A is None else A)[0]
    A = None if A is None else jnp.vstack([A, size * row.atoms])
    low = None if low is None else jnp.pad(low, ((0, 1), (0, 0)))
    return jnp.vstack([X, size * row.samples]), A, low, row._replace(centre=centre / size)


def without_row(sol: Solution, centre: Array) -> AffineSolution:
    """The solution for the caller's own rows."""
    AV = sol.AV[:-1] + centre[:, None] * sol.AV[-1]
    return AffineSolution(**vars(dataclasses.replace(sol, AV=AV, E=sol.E[:-1], dual=sol.dual[:-1])))
