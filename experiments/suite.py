"""The labelled sets on which the defaults are scored, as loaded and not rescaled."""

import gzip
import os
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import jaxlrr
from experiments.common import data_folder

FILES = {
    "orl": "faces/ORL_32x32.mat",
    "yaleb10": "faces/yaleb10.mat",
    "yaleb38": "suite/YaleB_32x32.mat",
    "yale15": "layouts/Yale_32x32.mat",
    "pie": "suite/warpPIE10P.mat",
    "coil20": "suite/COIL20.mat",
    "mnist": "suite/mnist.mat",
    "digits": None,
    "pendigits": "layouts/pendigits.mat",
    "isolet": "suite/Isolet.mat",
    "bbcsport": "layouts/BBCSport.mat",
    "tr45": "layouts/tr45_690n_8261d_10c_tfidf_uni.mat",
}
#: Twelve more, which are not photographs: genes, text and tables.
WIDER = (
    *("ALLAML", "GLIOMA", "lung_small", "lymphoma", "RELATHE", "ba"),
    *("dna", "ecoli", "iris", "seeds", "segment", "wine"),
)
#: Eight with several views of each sample.
VIEWS = {
    **{name: f"views/{name}.mat" for name in ("MSRC-v5", "Prokaryotic", "WebKB", "Wikipedia-test")},
    **{name: f"views/{name}.mat" for name in ("CiteSeer", "NGs")},
    **{name: f"layouts/{name}.mat" for name in ("BBCSport", "Handwritten_numerals")},
}


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    """One of the sets, or ``"fashion"``: the samples in columns, and their labels."""
    if name == "fashion":
        return _fashion("images", 16).reshape(-1, 784).T, _fashion("labels", 8).astype(int)
    file = FILES.get(name, f"suite/{name}.mat")
    if file is None:
        digits = load_digits()
        return digits.data.T, digits.target
    variable = "data[0]" if name == "bbcsport" else None
    X, labels = jaxlrr.io.load(data_folder() / file, variable=variable)
    assert labels is not None
    return X, labels


def shuffled(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """In float32 and in a random order: most files are sorted by class."""
    X, labels = load(name)
    order = np.random.default_rng(seed).permutation(len(labels))
    return X[:, order].astype(np.float32), labels[order]


def shuffled_views(name: str, seed: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Likewise, for a set with views."""
    views, labels = jaxlrr.io.load(data_folder() / VIEWS[name], views=True)
    assert labels is not None
    order = np.random.default_rng(seed).permutation(len(labels))
    return [view[:, order].astype(np.float32) for view in views], labels[order]


def subspaces(n: int, noise: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    """Ten subspaces of dimension 4 in 64 dimensions, made in place: they may fill the memory."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((64, n), np.float32)
    X *= noise / 4  # A clean sample is about 2 long, and this noise about 8.
    for part in np.split(X, 10, 1):
        part += np.linalg.qr(rng.normal(size=(64, 4)))[0] @ rng.normal(size=(4, n // 10))
    return X, np.repeat(np.arange(10), n // 10)


def fashion_folder() -> Path:
    """Debian's package ``dataset-fashion-mnist``, or the same files in ``FASHION_MNIST``."""
    return Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def _fashion(kind: str, header: int) -> np.ndarray:
    files = (next(fashion_folder().glob(f"{part}-{kind}-*.gz")) for part in ("train", "t10k"))
    return np.hstack(
        [np.frombuffer(gzip.decompress(x.read_bytes()), np.uint8)[header:] for x in files]
    )
