"""Keep compiled programs between runs of the command. No fault of the cache can fail a run."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 128 * 2**20
_FAULT = "Error (reading|writing) persistent compilation cache"


def folder() -> Path:
    """The user's folder for caches, by the custom of the system."""
    if sys.platform == "win32":
        usual = os.environ.get("LOCALAPPDATA", "~/AppData/Local")
    else:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "jaxlrr"


@contextlib.contextmanager
def compiled_programs(enabled: bool) -> Iterator[None]:
    """Use JAX's cache in our folder, unless the user has given JAX a folder already."""
    settings: dict[str, object] = {} if enabled else {"jax_enable_compilation_cache": False}
    path = None
    if enabled and jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # No home, or none to write in.
            folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            path = folder()
            settings["jax_compilation_cache_dir"] = str(path)
            settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
            settings["jax_raise_persistent_cache_errors"] = False
    before = {name: jax.config.values[name] for name in settings}
    with warnings.catch_warnings():
        faults = _collect_faults()
        _configure(settings)
        try:
            yield
        finally:
            _configure(before)
            if path is not None:
                # JAX never replaces an entry that it cannot read, so start afresh after one.
                _trim(path, 0 if any("reading" in fault for fault in faults) else MAX_BYTES)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        compilation_cache.reset_cache()


def _collect_faults() -> list[str]:
    """JAX compiles afresh after a fault of its cache, and warns. Keep those warnings from view."""
    faults, show = [], warnings.showwarning

    def sort(message: Warning | str, *where: object, **more: object) -> None:
        if "persistent compilation cache" in str(message):
            faults.append(str(message))
        else:
            show(message, *where, **more)  # type: ignore[arg-type]

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = sort  # type: ignore[assignment]
    return faults


def _trim(path: Path, limit: int) -> None:
    """Remove the entries that were used longest ago. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in path.glob("*-cache")]
        total = 0
        for status, entry in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            total += status.st_size
            if total > limit or status.st_size == 0:
                entry.unlink(missing_ok=True)
