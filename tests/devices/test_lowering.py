"""The float32 programs are fit for accelerators, even with float64 enabled."""

import jax
import jax.numpy as jnp
import pytest

import jaxlrr
from jaxlrr._lrr.routes.variational import in_passes
from jaxlrr._solver.loop import Stop

SETTINGS = {"features": "gaussian", "graph": 6, "eigenvectors": 4}
PROGRAMS = {
    "solve": lambda X, lam: jaxlrr.solve(X, lam).Z,
    "passes": lambda X, lam: in_passes(X, lam, Stop(lam, 9))[0].E,
    "restricted": lambda X, lam: jaxlrr.solve(jnp.tile(X, (60, 21)), lam).E,
    "cluster": lambda X, lam: jaxlrr.cluster(X, 3, lam).labels,
    "settings": lambda X, lam: jaxlrr.cluster(X, 3, lam, outliers="auto", **SETTINGS).labels,
    "gradient": jax.grad(lambda X, lam: jaxlrr.relaxed_affinity(X, lam).sum(), (0, 1)),
}


# A TPU has no float64 to enable: there, JAX's own SVD would bring a float64 table.
@pytest.mark.parametrize(("platform", "x64"), [("cuda", False), ("cuda", True), ("tpu", False)])
@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_no_float64_no_callback_and_no_fast_product(name, platform, x64):
    arguments = jax.ShapeDtypeStruct((10, 30), "float32"), jax.ShapeDtypeStruct((), "float32")
    with jax.enable_x64(x64):
        text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=[platform])(
            *arguments
        ).mlir_module()
    lines = [line for line in text.splitlines() if not line.startswith("#loc")]
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert [line for line in lines if "custom_call" in line and "callback" in line] == []
    # With x64 on, a Python number is a float64 scalar until it meets an array.
    assert [line for line in lines if ("xf64>" if x64 else "f64>") in line] == []


@pytest.mark.slow
def test_the_search_is_one_callback_and_so_cannot_be_exported():
    search, X = jax.jit(lambda X: jaxlrr.cluster(X).labels), jax.ShapeDtypeStruct((10, 30), "f")
    lines = search.lower(X).as_text().splitlines()
    assert len([line for line in lines if "custom_call" in line and "callback" in line]) == 1
    with pytest.raises(NotImplementedError, match="host_callbacks"):
        jax.export.export(search)(X)
