"""The search is compiled once for many data sets, and near sizes share all their programs."""

import jax
import numpy as np
import pytest
from sklearn.datasets import make_blobs

import jaxlrr

pytestmark = pytest.mark.slow


def programs_compiled(n, d, k):
    """On blobs that overlap, so that the whole table of candidates is tried."""
    X, names = make_blobs(800, d, centers=k, cluster_std=8, random_state=0)[0][:n].T, []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        jaxlrr.cluster(X.astype(np.float32), k)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    return names


def test_a_new_shape_compiles_few_programs_and_a_near_one_none():
    jax.clear_caches()
    assert len(programs_compiled(200, 30, 3)) > 10
    assert len(programs_compiled(700, 120, 5)) <= 10
    assert programs_compiled(701, 120, 5) == []
