"""What both estimators need."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from sklearn.utils import check_random_state

Method = TypeVar("Method", bound=Callable[..., Any])


def key_for(random_state: int | np.random.RandomState | None) -> jax.Array | None:
    """``None`` is a fixed seed, as everywhere in jaxlrr."""
    if random_state is None:
        return None
    # This is jax.random.key(seed), which would compile.
    words = np.array([0, check_random_state(random_state).randint(2**31 - 1)], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


def unchanged_if_it_fails(fit: Method) -> Method:
    """After a ``fit`` that raises, the estimator is still unfitted, or keeps its earlier fit."""

    @functools.wraps(fit)
    def wrapper(self: Any, *arguments: Any, **options: Any) -> Any:
        before = dict(vars(self))
        try:
            return fit(self, *arguments, **options)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    return cast(Method, wrapper)
