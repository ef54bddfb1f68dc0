"""Motions with gaps, clustered without labels in float32, beside zeros in the gaps."""

import warnings

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, data_folder, error, motion_sequences, table


def cut_short(rng: np.random.Generator, frames: int, n: int) -> np.ndarray:
    """Half of the tracks lose up to half of their frames, at either end."""
    lost = np.where(rng.random(n) < 0.5, rng.integers(1, frames // 2 + 1, n), 0)
    frame = np.arange(frames)[:, None]
    return np.where(rng.random(n) < 0.5, frame < frames - lost, frame >= lost)


def at_random(rng: np.random.Generator, frames: int, n: int) -> np.ndarray:
    """30% of the points are lost."""
    return rng.random((frames, n)) > 0.3


def errors(X: np.ndarray, mask: np.ndarray, truth: np.ndarray) -> list[float]:
    """With the mask, and without."""
    X, k = np.where(mask, X, 0).astype(np.float32), classes(truth)
    return [error(truth, jaxlrr.cluster(X, k, mask=x, subspace_dim=4).labels) for x in (mask, None)]


def centred(X: np.ndarray) -> np.ndarray:
    """Trajectories in pixels of a 1240 x 376 image, moved to [-1, 1] as Hopkins155's are."""
    centre = np.resize([620, 188], (len(X) - 1, 1))
    return np.vstack([(X[:-1] - centre) / 620, X[-1]])


def main() -> None:
    warnings.filterwarnings("ignore", "No candidate")
    found: dict[str, list] = {}
    for path in sorted((data_folder() / "tracks").glob("*.mat")):
        X, truth = jaxlrr.io.load(path)
        for name, tracks in (("KT3DMoSeg, centred", centred(X)), ("KT3DMoSeg, in pixels", X)):
            found.setdefault(name, []).append(errors(tracks, ~np.isnan(X), np.asarray(truth)))
    rng = np.random.default_rng(0)
    for X, truth in tqdm(motion_sequences().values()):
        for lose in (cut_short, at_random):
            seen = np.repeat(lose(rng, len(X) // 2, X.shape[1]), 2, 0)
            mask = np.vstack([seen, np.ones(X.shape[1], bool)])
            name = f"Hopkins155, {lose.__name__.replace('_', ' ')}"
            found.setdefault(name, []).append(errors(X, mask, np.asarray(truth)))
    rows = [[name, *np.mean(values, 0)] for name, values in found.items()]
    table("Mean error (%)", ["", "with the mask", "zeros in the gaps"], rows)


if __name__ == "__main__":
    main()
