"""Feature tracks: 3 x n x F homogeneous points, whose trajectories are the samples."""

from typing import Any

import numpy as np


def are_tracks(name: str, variables: dict[str, Any]) -> bool:
    """Whether the third coordinate is 1, but for unseen points. Hopkins155 is known by name."""
    points = variables[name]
    if not isinstance(points, np.ndarray) or points.ndim != 3 or len(points) != 3:
        return False
    if name == "x" and getattr(variables.get("s"), "size", None) == points.shape[1]:
        return True
    if points.dtype.kind not in "iuf":
        return False
    ones = np.isclose(points[2], 1)
    binary = np.isin(points[:2], (0, 1)).all()
    return bool(ones.any() and not binary and (ones | (points[2] == 0) | np.isnan(points[2])).all())


def visibility(name: str, variables: dict[str, Any]) -> np.ndarray:
    """Which of the n x F points were seen, by their own coordinates and any table beside them."""
    points = variables[name]
    visible = (points[2] != 0) & ~np.isnan(points).any(0)
    for other, table in variables.items():
        is_sibling = other.rpartition(".")[0] == name.rpartition(".")[0]
        if is_sibling and isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
            table = table if table.shape == visible.shape else table.T
            if table.shape == visible.shape and np.isin(table, (0, 1)).all():
                # A table of the unseen points would be the opposite, so go by name or agreement.
                named = any(word in other.lower() for word in ("vis", "mask", "obs", "valid"))
                if (named and "invis" not in other.lower()) or not points[:2, table == 0].any():
                    visible &= table == 1
    return visible


def trajectories(points: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """Both coordinates, frame by frame, then a row of ones. Unseen points are NaN."""
    rows = np.where(visible, points[:2], np.nan).transpose(2, 0, 1).reshape(-1, points.shape[1])
    return np.vstack([rows, np.ones_like(rows[0])])


def points(X: np.ndarray) -> np.ndarray:
    """The inverse of `trajectories`."""
    coordinates = X[:-1].reshape(-1, 2, X.shape[1]).transpose(1, 2, 0)
    return np.concatenate([coordinates, np.broadcast_to(X[-1, :, None], coordinates[:1].shape)])
