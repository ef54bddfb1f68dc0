"""What a gradient and a path cost, in units of one solve (float64, default tol)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments.common import motion_sequences, table, timed, yale_caltech


def costs(data: np.ndarray, lam: float, lams: np.ndarray) -> list[str]:
    """Ratios to the solve at ``lam``, and how the gradient's memory grows with max_iter."""
    X, weights = jnp.asarray(data), np.cos(np.arange(data.shape[1]))

    def loss(X: jax.Array, max_iter: int = 1000) -> jax.Array:
        sol = jaxlrr.solve(X, lam, max_iter=max_iter)
        return jnp.sum((sol.V @ (sol.W @ weights)) ** 2) + jnp.sum(sol.E**2)

    def seconds(function: Callable) -> float:
        result, elapsed = timed(function, X)
        assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
        return elapsed

    def memory(max_iter: int) -> int:
        program = jax.jit(jax.grad(lambda X: loss(X, max_iter))).lower(X).compile()
        return getattr(program.memory_analysis(), "temp_size_in_bytes", 0)

    functions: list[Callable] = [
        lambda X: jaxlrr.solve(X, lam),
        jax.value_and_grad(lambda X: jaxlrr.solve(X, lam).objective),
        jax.value_and_grad(loss),
        lambda X: jaxlrr.solve_path(X, lams),
    ]
    programs = [jax.jit(function).lower(X).compile() for function in functions]
    # They take turns, so that a drift in the machine's speed reaches them all.
    rounds = [[seconds(program) for program in programs] for _ in range(5 if X.size > 1e5 else 25)]
    one, *others = np.median(rounds, 0)
    ratios = [f"{other / one:.1f}x" for other in others]
    return [f"{1000 * one:.0f} ms", *ratios, f"{memory(100_000) / memory(100):.2f}x"]


def main() -> None:
    # The paths span the values of lam that the paper sweeps.
    motion = costs(motion_sequences()["1R2RC"].X, 4.0, np.geomspace(1, 6, 16))
    faces = costs(yale_caltech()[0], 0.18, np.geomspace(0.06, 0.22, 16))
    names = (
        "one solve",
        "value and gradient of the objective",
        "value and gradient of a loss on Z and E",
        "path of 16 lam",
        "gradient's memory, max_iter 100,000 over 100",
    )
    table(
        "Costs", ["", "Hopkins155 (1R2RC)", "Yale-Caltech"], zip(names, motion, faces, strict=True)
    )


if __name__ == "__main__":
    main()
