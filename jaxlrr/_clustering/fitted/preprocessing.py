"""From the caller's samples to the columns that are solved for, and back.

Each sample is replaced by its `Features`: itself, its offset from the centre, or its features in a
kernel. Those are then rescaled. Several `views` are joined before any of this.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import cond, fori_loop, xp
from jaxlrr._backend.operations import select
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, PerSample, Scalar, static, structure
from jaxlrr._linalg.basics import callers_eps, divide, finite, lengths, root, with_height
from jaxlrr._linalg.decompositions import cholesky, lower_inverse
from jaxlrr._lrr.problem import rescale_samples
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.solution import Solution

#: The kinds of features. In an array, a kind is its index here.
FEATURES = "linear", "centred", "gaussian"
LINEAR, CENTRED, GAUSSIAN = range(3)

# The kernel is taken to this many samples, the landmarks, so that its cost is linear in n.
_LANDMARKS = 256
# Added to the diagonal of the landmarks' kernel, which is singular but for rounding.
_JITTER = 1e-3
# Each step towards the centre cuts the pull of a far sample by a factor of about n.
_CENTRE_STEPS = 6
# An entry this many standard deviations from its feature's mean may be a gross error.
_GROSS = 4


class Kernel(NamedTuple):
    """Features whose inner products are about ``exp(-||scale (x - y)||^2)`` (Nystrom's method)."""

    scale: Array
    landmarks: Array  # Centred and scaled.
    inverse_root: Array  # Of the landmarks' own kernel matrix.


@structure
class Features:
    """The map from any sample to its features.

    Under ``jit`` the search's choice of ``kind`` is not known when the program is made. So the map
    allows for each of the ``possible`` kinds, and its result is as high as the highest of them.
    """

    kind: Scalar | int = LINEAR
    centre: Array | None = None
    kernel: Kernel | None = None
    possible: tuple[int, ...] = static(default=(LINEAR,))

    def __call__(self, X: Array, present: PerSample | bool = True) -> Array:
        """The features of each column. They are zero for a sample that is not ``present``."""
        if self.centre is None:
            return X
        centred = (X - self.centre[:, None]) * present
        options = {LINEAR: X, CENTRED: centred}
        if self.kernel is not None:
            scale, landmarks, inverse_root = self.kernel
            F = inverse_root @ _gaussian(landmarks, scale * centred) * present
            options[GAUSSIAN] = xp.where(xp.isfinite(X).all(0), F, xp.nan)
        height = max(len(options[kind]) for kind in self.possible)
        cases = [with_height(options[kind], height) for kind in self.possible]
        return select(xp.argmax(xp.array(self.possible) == self.kind), *cases)


def fit_features(
    X: Data, present: PerSample, drawn: Array, kind: Scalar | int, possible: tuple[int, ...]
) -> tuple[Features, PerSample | None]:
    """The map for this ``kind``, and the weight of each sample in its centre, if it has one.

    A kernel's landmarks are taken from the samples ``drawn``, of which the present come first.
    """
    if possible == (LINEAR,):
        return Features(), None
    centre, weights = robust_mean(X, present)
    kernel = _fit_kernel(X, centre, present, drawn) if GAUSSIAN in possible else None
    return Features(kind, centre, kernel, possible), weights


def robust_mean(X: Data, present: PerSample) -> tuple[Array, PerSample]:
    """Huber's mean, and the weights of the samples in it. Far samples weigh as 1 / distance."""

    def reweigh(_: int, weights: PerSample) -> PerSample:
        distances = lengths(X - (X @ weights)[:, None])
        average = distances @ weights
        weights = present * xp.where(distances > average, divide(average, distances), 1)
        return divide(weights, weights.sum())

    alike = divide(present, present.sum(dtype=X.dtype))
    weights = fori_loop(0, _CENTRE_STEPS, reweigh, alike + xp.zeros_like(X[0]))
    # Measured from a central sample, the mean of a constant feature is exact.
    central = X[:, xp.argmax(weights)]
    return central + (X - central[:, None]) @ weights, weights


def _fit_kernel(X: Data, centre: Array, present: PerSample, drawn: Array) -> Kernel:
    """The kernel on standardised features, whose width is the samples' mean squared distance."""
    centred = (X - centre[:, None]) * present
    deviations = _standard_deviations(centred, present)
    varies = deviations > 2 * callers_eps(X) * xp.abs(centre)  # Or it is constant but for rounding.
    scale = divide(varies, deviations * xp.sqrt(2 * varies.sum(dtype=X.dtype)))[:, None]

    index = xp.arange(min(_LANDMARKS, len(drawn)))
    chosen = drawn[index * xp.maximum(present[drawn].sum(), len(index)) // len(index)]
    landmarks, identity = finite(scale * centred[:, chosen]), xp.eye(len(index), dtype=X.dtype)
    K = xp.maximum(_gaussian(landmarks, landmarks), identity) * present[chosen]
    # A landmark that is far from all the others is an outlier, and would only represent itself.
    used = present[chosen] & (K.sum(1) > 1 + _JITTER)
    K = K * used * used[:, None] + _JITTER * identity
    return Kernel(scale, landmarks, lower_inverse(cholesky(K)) * used)


def _standard_deviations(centred: Data, present: PerSample) -> Array:
    """The standard deviation of each feature, without any gross errors.

    One such error would set the feature's scale, and so hide itself. But in a sparse feature the
    few large entries are the signal, so they are left out only if the rest is evenly spread.
    """

    peaks = xp.abs(stop_gradient(centred)).max(1, keepdims=True)
    entries = divide(centred, xp.sqrt(peaks))  # In this unit, no square overflows or underflows.

    def mean(values: Array, kept: Array) -> Array:
        return divide(
            xp.sum(values * kept, -1, keepdims=True), kept.sum(-1, values.dtype, keepdims=True)
        )

    def trim(_: int, variances: Array) -> Array:
        return mean(entries**2, present & (entries**2 <= _GROSS**2 * variances))

    whole = mean(entries**2, present)
    trimmed = fori_loop(0, 2, trim, whole)
    # Of normal entries 62% are over half a deviation from their mean, and of sparse ones few.
    offsets = entries - mean(entries, present & (entries**2 <= _GROSS**2 * trimmed))
    is_even = mean((4 * offsets**2 > trimmed).astype(entries.dtype), present) > 1 / 3
    variances = xp.where(is_even & (4 * trimmed < whole), trimmed, whole)
    return xp.ravel(root(variances) * xp.sqrt(peaks))


def _gaussian(A: Array, B: Array) -> Array:
    """``exp(-||a - b||^2)`` for each pair of columns. It is zero if the distance overflows."""
    squares = xp.sum(A * A, 0)[:, None] - 2 * A.T @ B + xp.sum(B * B, 0)
    return finite(xp.exp(-xp.maximum(squares, 0)))


# --- Rescaling, and the whole map -----------------------------------------------------------------


class Rescaling(NamedTuple):
    """Gives the ``median`` length to all samples if ``normalize``, and to any past the ``limit``.

    A long outlier is cheaper to represent by itself than to leave as error, which is why it is
    shortened. Its score is multiplied back by the factor by which it passed the limit.
    """

    median: Scalar
    normalize: Scalar
    limit: Scalar

    def factors(self, sizes: PerSample) -> PerSample:
        """What samples of these lengths are multiplied by."""
        is_rescaled = (self.normalize & (sizes > 0)) | (sizes > self.limit)
        return xp.where(is_rescaled, divide(self.median, sizes), 1)


def fit_rescaling(sizes: PerSample, normalize: Scalar, shorten: str | None) -> Rescaling:
    """The rescaling for samples of these lengths.

    With ``shorten="long"``, every sample that is longer than the median is past the limit. With
    ``"gross"``, normalising does not hide a sample that is far longer than nearly all the others.
    """
    median, upper = quantiles(sizes, 0.5, 0.9)
    limits = {
        None: xp.inf,
        "long": xp.where(normalize, xp.inf, median),
        "gross": xp.where(normalize, upper * xp.maximum(2, upper / median), xp.inf),
    }
    return Rescaling(median, normalize, xp.asarray(limits[shorten], sizes.dtype))


def quantiles(sizes: PerSample, *levels: float) -> list[Scalar]:
    """The quantiles of the lengths that are not zero. They are 1 if there are none."""
    rising, zeros = xp.sort(sizes), xp.sum(sizes == 0)
    found = (rising[zeros + (len(sizes) - zeros - 1) * round(10 * x) // 10] for x in levels)
    return [xp.where((x > 0) & (x < xp.inf), x, 1) for x in found]


class Preprocessing(NamedTuple):
    """The map from any sample to the column that is solved for. By default it changes nothing."""

    features: Features = Features()
    rescaling: Rescaling | None = None

    def __call__(self, X: Array, present: PerSample | bool = True) -> tuple[Array, PerSample]:
        """The rescaled features of each column, and their lengths before they were rescaled."""
        F = self.features(X, present)
        sizes = lengths(F)
        return F if self.rescaling is None else F * self.rescaling.factors(sizes), sizes

    def scores(self, E: Array, sizes: PerSample) -> PerSample:
        """The outlier scores, from the errors in the columns and the ``sizes`` that came with them.

        In a kernel's space each sample has length 1, and what its features lack of that is error.
        """
        errors, is_gaussian = lengths(E), self.features.kind == GAUSSIAN
        lacking = xp.sqrt(xp.maximum(1 - xp.where(is_gaussian, sizes, 0) ** 2, callers_eps(sizes)))
        errors = xp.where(is_gaussian, xp.hypot(errors, lacking), errors)
        if self.rescaling is None:
            return errors
        limit = self.rescaling.limit
        is_past = sizes > limit
        return errors * xp.where(is_past, sizes / xp.where(is_past, limit, 1), 1)


class Preprocessed(NamedTuple):
    """A preprocessing, with what it knows of each sample that it was fitted to."""

    preprocessing: Preprocessing = Preprocessing()
    sizes: PerSample | None = None  # The lengths of the features, before they were rescaled.
    weights: PerSample | None = None  # In the centre, if there is one.

    def undo(self, sol: Solution, X: Data, own_dictionary: bool) -> Solution:
        """The solution for the caller's own ``X``, with ``X = A Z + E``."""
        features, rescaling = self.preprocessing
        if rescaling is not None and self.sizes is not None:
            sol = rescale_samples(sol, 1 / rescaling.factors(self.sizes), own_dictionary)
        if self.weights is None:
            return sol
        # The centre is X @ weights. Where a column of Z sums to less than 1, it adds the rest.
        rest = (1 - sol.V.sum(0) @ sol.W) * (self.weights > 0) * (features.kind != LINEAR)
        V, W = xp.column_stack([sol.V, self.weights]), xp.vstack([sol.W, rest])
        # The solver's own E has exact zeros, but a kernel's space is not that of X.
        is_gaussian, AV = features.kind == GAUSSIAN, X @ V
        E = cond(is_gaussian, lambda: X - AV @ W, lambda: with_height(sol.E, len(X)))
        dual = xp.where(is_gaussian, 0, with_height(sol.dual, len(X)))
        return dataclasses.replace(sol, V=V, W=W, AV=AV, E=E, dual=dual, _kind="affine")


@jit
def preprocess(
    arguments: Arguments,
    present: PerSample,
    drawn: Array,
    kind: Scalar,
    normalize: Scalar,
    *,
    possible: tuple[int, ...],
    shorten: str | None,
) -> tuple[Arguments, Preprocessed]:
    """Fit a preprocessing to the data, and give the solver's arguments for its columns.

    The other arguments are those of `fit_features` and `fit_rescaling`.
    """
    features, weights = fit_features(arguments.X, present, drawn, kind, possible)
    F = features(arguments.X, present)
    sizes = lengths(F)
    rescaling = fit_rescaling(sizes, normalize, shorten)
    factors, own_dictionary = rescaling.factors(sizes), arguments.A is None
    low = arguments.low if weights is None else None  # It belongs to the caller's own entries.
    if own_dictionary and low is not None:
        low = low * factors
    init = arguments.init and rescale_samples(arguments.init, factors, own_dictionary)
    arguments = dataclasses.replace(arguments, X=F * factors, low=low, init=init)
    return arguments, Preprocessed(Preprocessing(features, rescaling), sizes, weights)
