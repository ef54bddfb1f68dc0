"""``affine=True``: each column of ``Z`` sums to 1, so ``Z`` also represents a constant row."""

import dataclasses
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import unit
from jaxlrr._solution import AffineSolution, Solution
from jaxlrr._types import Data, Dictionary, PerSample


class Ones(NamedTuple):
    """The constant row of the data, and that of the dictionary. Padding is zero in them."""

    samples: PerSample
    atoms: Annotated[Array, "m"]


@jit_unoptimised
def with_row(
    X: Data, A: Dictionary | None, low: Dictionary | None, ones: Ones
) -> tuple[Data, Dictionary | None, Dictionary | None]:
    """Append the rows. Their size changes no solution, so it is that of the other entries."""
    size = unit(X if A is None else A)[0]
    A = None if A is None else jnp.vstack([A, size * ones.atoms])
    low = None if low is None else jnp.pad(low, ((0, 1), (0, 0)))
    return jnp.vstack([X, size * ones.samples]), A, low


def without_row(sol: Solution) -> AffineSolution:
    """The solution for the caller's own rows."""
    sol = dataclasses.replace(sol, AV=sol.AV[:-1], E=sol.E[:-1], dual=sol.dual[:-1])
    return AffineSolution(**vars(sol))
