"""Run in a fresh process by test_sharding.py, because devices are fixed when JAX starts.

With no arguments it uses 8 virtual devices. With a port and a rank it is one of two processes.
"""

import re
import sys

import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxlrr

D, N = 12, 4000
COLLECTIVE = re.compile(
    r"= (\(.*?\)|\S+) (all-\w+(?:-all)?|collective-\w+|reduce-scatter)(?:-start)?\("
)


def check(axis_type, N=N, **options):
    rng = np.random.default_rng(0)
    X = np.hstack(rng.normal(size=(2, D, 2)) @ rng.normal(size=(2, 2, N // 2)))
    X += 0.1 * rng.normal(size=X.shape)
    mesh = jax.make_mesh((jax.device_count(),), ("samples",), (axis_type,))
    columns = NamedSharding(mesh, PartitionSpec(None, "samples"))
    sharded = jax.make_array_from_callback(X.shape, columns, X.__getitem__)

    compiled = jax.jit(lambda X: jaxlrr.solve(X, 0.002, **options)).lower(sharded).compile()
    program = compiled.as_text()
    collectives = COLLECTIVE.findall(program)
    assert {kind for _, kind in collectives} == {"all-reduce"}, collectives
    for shapes, _ in collectives:
        for shape in re.findall(r"\[([\d,]+)\]", shapes):
            assert np.prod([int(size) for size in shape.split(",")]) <= D * D, shapes
    assert not re.search(rf"[\[,]{N}[\],]", program), "some device holds all the samples"

    # A plain call places its arguments in one way, whatever the options.
    sol = compiled(sharded) if options else jaxlrr.solve(sharded, 0.002)
    alone = jaxlrr.solve(X, 0.002, **options)
    assert sol.converged
    assert sol.W.sharding.is_equivalent_to(columns, 2)
    np.testing.assert_allclose(float(sol.objective), float(alone.objective), rtol=1e-6)
    for shard in sol.E.addressable_shards:
        np.testing.assert_allclose(shard.data, np.asarray(alone.E)[shard.index], atol=1e-3)
    return sharded


def check_fit(rank):
    """Each process has one of two subspaces, and unequally many samples."""
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(D, 2)) @ rng.normal(size=(2, n)) for n in (3000, 6000)]
    parts = [part + 0.1 * rng.normal(size=part.shape) for part in parts]
    crossed, gather = [], multihost_utils.process_allgather
    multihost_utils.process_allgather = lambda x: crossed.extend(jax.tree.leaves(x)) or gather(x)
    model = jaxlrr.fit(parts[rank], 0.001)
    assert max(map(np.size, crossed)) == D * D
    alone = jaxlrr.fit(np.hstack(parts), 0.001, distributed=False)
    assert model.converged
    np.testing.assert_allclose(model.objective, alone.objective, rtol=1e-6)
    np.testing.assert_allclose(model.split(parts[0])[1], alone.split(parts[0])[1], atol=1e-4)

    parts[1][0, 0] = np.nan
    with pytest.raises((RuntimeError, ValueError), match=["process 1", "block 0"][rank]):
        jaxlrr.fit(parts[rank], 0.001)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
        check(AxisType.Auto)
        check_fit(int(sys.argv[2]))
    else:
        jax.config.update("jax_num_cpu_devices", 8)
        check(AxisType.Auto, N=9000)  # In passes, and then by the ADMM if need be.
        check(AxisType.Auto, error="l1")
        labels = np.asarray(jaxlrr.cluster(check(AxisType.Explicit), 2, 0.002).labels)
        assert np.mean(labels == np.arange(N) // (N // 2)) > 0.99
    print("ok")
