"""Results lie where the arguments do. Run in a fresh process by test_sharding.py."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxlrr
from jaxlrr._lrr.routes import restricted
from tests.oracles import subspaces

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
MESH = jax.make_mesh((jax.device_count(),), ("x",))  # Explicit since JAX 0.9, and automatic before.
X = np.random.default_rng(0).normal(size=(12, 12)).astype(np.float32)
LAMS = np.array([0.1, 0.15, 0.2, 0.25], np.float32)


def put(array, *spec):
    return jax.device_put(array, NamedSharding(MESH, P(*spec)))


def close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), atol=5e-3)


def loss(X):
    sol = jaxlrr.solve(X, 0.2)
    return sol.objective + jnp.sum(sol.E**2)


def square_data_with_sharded_columns():
    sharded = put(X, None, "x")
    sol, alone = jaxlrr.solve(sharded, 0.2), jaxlrr.solve(X, 0.2)
    specs = [(*x.sharding.spec, None, None)[:2] for x in (sol.V, sol.W, sol.AV, sol.E, sol.Z)]
    assert specs[:4] == [("x", None), (None, "x"), (None, None), (None, "x")], specs
    # Both axes of Z are samples. On an automatic mesh, the compiler chooses which to split.
    assert specs[4] == (None, "x") if MESH.explicit_axes else "x" in specs[4], specs
    close(sol.Z, alone.Z)
    close(sharded - sol.E, sol.corrected)
    close(jaxlrr.affinity(sol), jaxlrr.affinity(alone))
    close(jaxlrr.prox.nuclear(sharded, 1.0), jaxlrr.prox.nuclear(X, 1.0))
    expected = jax.grad(loss)(X)
    close(jax.grad(loss)(sharded), expected)
    with jax.set_mesh(MESH):
        close(jax.jit(jax.grad(loss))(sharded), expected)


def sharded_batches_and_grids():
    expected = [jaxlrr.solve(X, lam).E for lam in LAMS]
    grid = jax.vmap(lambda lam: jaxlrr.solve(X, lam).E)
    batch = jax.vmap(lambda X: jaxlrr.solve(X, 1.0).E)
    scales = LAMS[:, None, None]
    for function, argument, unit in [(grid, LAMS, 1), (batch, X * scales, scales)]:
        for run in (
            function,
            jax.shard_map(function, mesh=MESH, in_specs=P("x"), out_specs=P("x")),
        ):
            result = jax.jit(run)(put(argument, "x"))
            assert result.sharding.spec[0] == "x"
            close(np.asarray(result) / unit, expected)


def gradients_and_clusters_inside_shard_map():
    def each(lam):
        slope = jax.grad(lambda lam: jnp.sum(jaxlrr.solve(X, lam).E ** 2))(lam)
        return slope / 100, jaxlrr.cluster(X, 2, lam).status

    run = jax.shard_map(jax.vmap(each), mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    slopes, statuses = jax.jit(run)(put(LAMS, "x"))
    assert not np.asarray(statuses)[1:].any()
    assert (np.asarray(slopes)[1:] < 0).all()


def the_search_inside_shard_map_and_on_sharded_columns():
    data, truth = subspaces(d=10, each=8, noise=0.01)
    batch = np.float32([data, 3 * data])
    labels = jax.vmap(lambda X: jaxlrr.cluster(X, max_k=4).labels)
    run = jax.shard_map(labels, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    assert jax.jit(run)(put(batch, "x")).tolist() == [truth.tolist()] * 2
    assert jaxlrr.cluster(put(batch[0], None, "x"), 3).labels.tolist() == truth.tolist()


def input_on_the_second_device():
    device = jax.devices()[1]
    data = jax.device_put(X, device)
    result = jaxlrr.cluster(data, 2, 0.2)
    searched = jaxlrr.cluster(data, 2, graph=3)
    results = (
        searched,
        result,
        result.solution.Z,
        result.predict(data),
        jaxlrr.affinity(result.solution),
    )
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(results))
    assert result.solution.E.shape == X.shape


def large_data_with_sharded_columns():
    data = np.asarray(
        jaxlrr.datasets.union_of_subspaces(
            k=2, subspace_dim=2, ambient_dim=600, samples_per_subspace=300, noise=0.1
        ).X
    )
    sol = jaxlrr.solve(put(data, None, "x"), 0.1)
    assert np.any(np.asarray(sol.V), 0).sum() == restricted.width(600)
    assert sol.E.sharding.spec == P(None, "x")
    close(sol.Z, jaxlrr.solve(data, 0.1).Z)
    grid = jax.vmap(lambda lam: jaxlrr.solve(data, lam).objective)
    run = jax.shard_map(grid, mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    close(np.asarray(jax.jit(run)(put(LAMS, "x")))[0] / sol.objective, 1)


if __name__ == "__main__" and sys.argv[1:] == ["large"]:
    large_data_with_sharded_columns()
    print("ok")
elif __name__ == "__main__":
    warnings.filterwarnings("ignore", "No candidate found")
    square_data_with_sharded_columns()
    sharded_batches_and_grids()
    gradients_and_clusters_inside_shard_map()
    the_search_inside_shard_map_and_on_sharded_columns()
    input_on_the_second_device()
    print("ok")
