"""The algebra of three-way tensors under the t-product (Kilmer and Martin 2011).

An n1 x n2 x n3 tensor is a matrix whose entries are tubes of length n3, and tubes multiply by
circular convolution. So after an FFT along the last axis, each slice is an ordinary matrix.
"""

import numpy as np
from jax import Array

from jaxlrr._backend.engine import vmap, xp
from jaxlrr._linalg.decompositions import thin_svd


def unfold(tensor: Array) -> Array:
    """The slices ``tensor[:, :, k]``, one below another. Column j holds all of ``tensor[:, j]``."""
    return tensor.transpose(2, 0, 1).reshape(-1, tensor.shape[1])


def fold(M: Array, n3: int) -> Array:
    """The inverse of `unfold`."""
    return M.reshape(n3, -1, M.shape[1]).transpose(1, 2, 0)


def fourier_slices(tensor: Array) -> list[Array]:
    """Half of the spectrum: a stack of its real slices, and then any stack of complex ones.

    The first slice is real, and so is the middle one of an even number. The others come in
    conjugate pairs, and one of each pair is enough.
    """
    n3, spectrum = tensor.shape[-1], xp.moveaxis(xp.fft.rfft(tensor), -1, 0)
    reals = spectrum[np.array([0] if n3 % 2 else [0, n3 // 2])].real
    return [reals, spectrum[1 : (n3 + 1) // 2]] if n3 > 2 else [reals]


def from_fourier_slices(stacks: list[Array], n3: int) -> Array:
    """The inverse of `fourier_slices`."""
    reals, *pairs = stacks
    return xp.fft.irfft(xp.moveaxis(xp.concatenate([reals[:1], *pairs, reals[1:]]), 0, -1), n3)


def t_product(A: Array, B: Array) -> Array:
    """``A * B``."""
    left, right = (xp.moveaxis(xp.fft.rfft(x), -1, -3).copy() for x in (A, B))
    return xp.fft.irfft(xp.moveaxis(left @ right, -3, -1), A.shape[-1])


def t_transpose(A: Array) -> Array:
    """``A^T``: each slice is transposed, and all but the first are in reverse order."""
    return xp.roll(A[..., ::-1], 1, 2).swapaxes(0, 1)


def right_singular_vectors(A: Array) -> Array:
    """The ``V`` of the thin t-SVD, ``A = U * S * V^T``."""
    stacks = [vmap(thin_svd)(slices)[2] for slices in fourier_slices(A)]
    return t_transpose(from_fourier_slices(stacks, A.shape[2]))


def hartley(tensor: Array) -> Array:
    """The Hartley transform of each tube. It is real and orthogonal, and is its own inverse."""
    spectrum = xp.fft.fft(tensor, norm="ortho")
    return spectrum.real - spectrum.imag
