import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr._backend.engine import xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import precise
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._clustering import graph
from jaxlrr._clustering.extension import Nodes, extend
from jaxlrr.metrics import segmentation_error
from tests.oracles import subspaces

TRUTH = np.random.default_rng(0).permutation(np.repeat(range(4), [4, 6, 8, 12]))
W = (TRUTH[:, None] == TRUTH) + 0.005


@pytest.mark.parametrize("embedding", ["unit", "paper"])
def test_blocks_are_found_and_numbered_by_first_appearance(embedding):
    labels = jaxlrr.spectral_clustering(W, 4, jax.random.PRNGKey(3), embedding=embedding).tolist()
    assert segmentation_error(TRUTH, labels) == 0
    assert list(dict.fromkeys(labels)) == [0, 1, 2, 3]


def test_one_cluster_and_one_for_each_sample():
    assert not jaxlrr.spectral_clustering(W, 1).any()
    assert jaxlrr.spectral_clustering(np.eye(5), 5).tolist() == [0, 1, 2, 3, 4]


def test_samples_that_cannot_be_told_apart_are_not_split_at_random():
    assert not jaxlrr.spectral_clustering(np.ones((20, 20)), 3).any()


@pytest.mark.parametrize("tau", [0.01, 0.08, 0.5])
def test_estimate_k_is_algorithm_3(tau):
    scale = W.sum(1) ** -0.5
    sigma = np.linalg.svd(np.eye(30) - scale[:, None] * W * scale, compute_uv=False)
    soft = np.where(sigma >= tau, 1, np.log2(1 + sigma**2 / tau**2))
    assert jaxlrr.estimate_k(W, tau) == 30 - round(soft.sum())


def test_bad_input():
    for bad, message in [(W[:3], "square"), (-W, "negative"), (np.triu(W), "symmetric")]:
        with pytest.raises(ValueError, match=message):
            jaxlrr.spectral_clustering(bad, 2)
    with pytest.raises(ValueError, match="tau must be between 0 and 1"):
        jaxlrr.estimate_k(W, 2)
    with pytest.raises(TypeError, match="key must be"):
        jaxlrr.spectral_clustering(W, 2, key=0)
    labels, k = jax.jit(lambda W: (jaxlrr.spectral_clustering(W, 2), jaxlrr.estimate_k(W)))(
        W * np.inf
    )
    assert (labels == -1).all()
    assert k == 0


@pytest.mark.slow
def test_landmarks_match_the_dense_path_and_form_no_square_matrix():
    X, truth = subspaces(d=30, k=5, dim=4, each=500, noise=0.5)
    X = X.astype(np.float32)
    sparse, dense = (jaxlrr.cluster(X, 5, 0.02, max_dense=limit) for limit in (2048, 2500))
    errors = [float(segmentation_error(truth, result.labels)) for result in (sparse, dense)]
    assert 0.005 < errors[1] < 0.1
    assert abs(errors[0] - errors[1]) < 0.01
    program = jax.jit(lambda X: jaxlrr.cluster(X, max_k=8).labels).lower(X).as_text()
    assert "x2500x" in program
    assert "2500x2500" not in program


def test_estimate_k_on_a_large_solution():
    X = subspaces(d=30, k=5, dim=4, each=500, noise=0.05)[0].astype(np.float32)
    assert jaxlrr.estimate_k(jaxlrr.solve(X, 0.02)) == 5


@pytest.mark.parametrize("implementation", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_old_style_keys_of_any_implementation(implementation):
    key = jax.random.PRNGKey(3, impl=implementation)
    assert segmentation_error(TRUTH, jaxlrr.spectral_clustering(W, 4, key)) == 0


def test_a_sample_that_z_leaves_out_takes_no_eigenvector():
    rows = np.array([[1, 0.1, 0], [1, -0.1, 0], [1, 0, 0], [0, 0, 1e-3]])
    rows[:3] /= np.linalg.norm(rows[:3], axis=1, keepdims=True)
    near = precise(graph.neighbourhood)(graph.cosines(rows, rows, False), 2)
    values = precise(graph.sparse_spectrum)(near, 2, 4, 3, 4).values
    assert values[0] > 0.99 > 0.5 > values[1]


def test_screening_gives_the_labels_that_all_the_nodes_give(engine):
    rng = np.random.default_rng(0)
    truth = rng.choice(3, 3000, p=[0.7, 0.28, 0.02])
    rows = np.eye(4)[truth] + 0.3 * rng.normal(size=(3000, 4))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    way = graph.Graph(np.int32(3), 0, 3, False, graph.GraphOptions(4, "unit", 0, 3))
    nodes = Nodes(np.arange(1024), rows[:1024], jit(graph.Graph.cut)(way, rows[:1024]), way)

    def labels(rows, screen):
        def run(rows, nodes, *, screen):
            return extend(rows.__getitem__, xp.full(len(rows), -1, "int32"), nodes, screen)

        return dispatch(jit(run), rows, nodes, screen=screen)

    assert labels(rows, True).tolist() == labels(rows, False).tolist()
    # Extended to the graph's own nodes, the eigenvectors have the values that they had.
    assert labels(rows, False)[:1024].tolist() == nodes.cut.labels.tolist()
