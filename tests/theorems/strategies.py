"""Random problems."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from jaxlrr._boundary import dispatch

seeds = st.integers(0, 2**32 - 1)
generators = seeds.map(np.random.default_rng)
scales = st.integers(-8, 8).map(lambda exponent: 10.0**exponent)
few_shapes = st.sampled_from([(3, 5), (6, 4)])


def orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.normal(size=(rows, columns)))[0]


@st.composite
def matrices(draw, shapes=None, scales=scales, max_condition=1e4):
    """A matrix of any rank, conditioning and scale. At condition 1 its singular values repeat."""
    any_shape = st.tuples(st.integers(2, 10), st.integers(2, 10))
    is_compiled = dispatch._MOST_ENTRIES == 0  # Then each new shape costs seconds.
    d, n = draw((few_shapes if is_compiled else any_shape) if shapes is None else shapes)
    rng, rank = draw(generators), draw(st.integers(1, min(d, n)))
    s = np.geomspace(1, 1 / draw(st.floats(1, max_condition)), rank)
    return draw(scales) * (orthonormal(rng, d, rank) * s) @ orthonormal(rng, n, rank).T


class Union(NamedTuple):
    bases: list
    rng: np.random.Generator

    def sample(self, counts):
        """Shuffled samples, and the subspace of each."""
        parts = [
            B @ self.rng.normal(size=(B.shape[1], n))
            for B, n in zip(self.bases, counts, strict=True)
        ]
        order = self.rng.permutation(sum(counts))
        return np.hstack(parts)[:, order], np.repeat(range(len(counts)), counts)[order]


@st.composite
def independent_subspaces(draw, d=10):
    rng, dims = draw(generators), draw(st.lists(st.integers(1, 3), min_size=2, max_size=3))
    scale = draw(scales)
    return Union([scale * orthonormal(rng, d, dim) for dim in dims], rng)
