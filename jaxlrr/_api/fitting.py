"""`fit`: LRR on data that does not fit in memory."""

import warnings
from typing import Any

import jax

from jaxlrr._api.arguments import check_arguments, solve_checked
from jaxlrr._api.streamed import Streamed
from jaxlrr._boundary import checks
from jaxlrr._boundary.hosts import Hosts
from jaxlrr._boundary.progress import Progress, begin_stage, reporter
from jaxlrr._boundary.sources import Source, Survey
from jaxlrr._compile import jit_unoptimised
from jaxlrr._fitted.embedding import weighted_axes
from jaxlrr._fitted.model import FittedModel, model_of_passes, model_of_solution
from jaxlrr._fitted.preprocessing import Preprocessing
from jaxlrr._solution import Solution, Status
from jaxlrr._solver import variational
from jaxlrr._solver.terms import ERROR_NORMS
from jaxlrr._tracing import constant
from jaxlrr._types import Scalar, ScalarLike

# Up to this many samples, and entries, are kept from the first pass.
_SAMPLES, _ENTRIES = 2**13, 2**25
# The solver holds some twenty matrices of d x d: 20 GB in float32 at this size.
_FEATURES = 2**14
# Most problems take under ten passes.
_PASSES = 200


def fit(
    source: Any,
    lam: ScalarLike,
    *,
    samples: str = "columns",
    tol: float | None = None,
    max_iter: int | None = None,
    distributed: bool = True,
    progress: bool | Progress = False,
) -> FittedModel:
    """Solve the problem of ``solve(X, lam)`` in a few passes, with a block in memory at a time.

    It reads its data in Python, so it does not run under ``jit``, ``vmap`` or ``grad``. It warns
    if it does not converge.

    Args:
        source: The d x n data: an array, a memory map, an HDF5 dataset or a sparse matrix. Or a
            function of no arguments that yields it in blocks of columns, of any widths. That is
            called once for each pass, and must give the same samples each time.
        lam: The weight of the l21 error. For the same effect, it must fall as 1 / n.
        samples: ``"rows"`` if the source, or each block, is n x d.
        tol: The relative duality gap to reach, as in `solve`.
        max_iter: The most steps: 200 passes by default. A few more prepare them.
        distributed: Under ``jax.distributed``, every process calls `fit` with its own samples, and
            gets the model of them all. With ``False``, this process fits its own alone.
        progress: As in `cluster`.

    >>> model = fit(lambda: ([[1.0, 2.0], [0.0, 0.0]] for _ in range(3)), lam=1.0)
    >>> corrected, E = model.split([[3.0], [0.0]])
    >>> bool(model.converged), corrected.round(2).ravel().tolist()
    (True, [3.0, 0.0])
    """
    checks.positive("lam", lam, None)
    hosts = Hosts(alone=not checks.boolean("distributed", distributed) or jax.process_count() == 1)
    with reporter(progress) as report:
        blocks = hosts.together(lambda: Source(source, samples))
        survey = hosts.together(lambda: take_survey(blocks, report))
        model = fit_surveyed(blocks, survey, lam, tol, max_iter, hosts, report)
    if not model.converged:
        message = f"fit ended at a gap of {model.gap:.1e}. {Status(int(model.status)).message}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return model


def take_survey(source: Source, progress: Progress) -> Survey:
    """The first pass, which counts the samples and keeps some."""
    finish = begin_stage(progress, "Pass 1")
    return finish(source.survey(lambda d: max(min(_SAMPLES, _ENTRIES // d), 1)))


def fit_surveyed(
    source: Source,
    survey: Survey,
    lam: ScalarLike,
    tol: float | None,
    max_iter: int | None,
    hosts: Hosts,
    progress: Progress,
) -> FittedModel:
    """The rest of `fit`."""
    checked = check_arguments(survey.sample, lam, tol=tol, max_iter=max_iter)
    if hosts.alone and survey.n == survey.sample.shape[1]:  # It is all in memory after all.
        return _from_solution(solve_checked(checked), checked.lam)
    columns = Streamed(source, survey, hosts, progress)
    if (d := len(survey.sample)) > _FEATURES:
        raise ValueError(
            f"source has {d:,} features and {columns.n:,} samples, but fit takes up to "
            f"{_FEATURES:,} features: reduce them or, if those are the samples, pass samples="
        )
    stop = checked.stop._replace(max_iter=constant(max_iter or _PASSES, "int32"))
    lam, stop = hosts.agreed((checked.lam, stop))
    axes, Q = variational.start(columns, lam * columns.unit, stop)
    state = variational.minimise(columns, axes, lam * columns.unit, Q, stop)
    return model_of_passes(axes, state, lam, columns.unit)


@jit_unoptimised
def _from_solution(sol: Solution, lam: Scalar) -> FittedModel:
    return model_of_solution(sol, weighted_axes(sol.W), lam, ERROR_NORMS["l21"], Preprocessing())
