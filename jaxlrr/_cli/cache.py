"""Keep compiled programs between runs of the command, in JAX's own cache."""

import contextlib
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 128 * 2**20
_FAULT = "Error (reading|writing) persistent compilation"


def folder() -> Path:
    """The user's folder for caches, by the custom of the system."""
    if sys.platform == "win32":
        usual = os.environ.get("LOCALAPPDATA", "~/AppData/Local")
    else:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "jaxlrr"


@contextlib.contextmanager
def compiled_programs(enabled: bool) -> Iterator[None]:
    """Keep the programs in our folder, unless the user has given JAX a folder already."""
    theirs = jax.config.values["jax_compilation_cache_dir"]
    path = _private_folder() if enabled and theirs is None else None
    settings: dict[str, object] = {} if enabled else {"jax_enable_compilation_cache": False}
    if path is not None:
        settings["jax_compilation_cache_dir"] = str(path)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    limit, show = MAX_BYTES, warnings.showwarning

    def on_warning(message: Any, *details: Any) -> None:
        """JAX compiles afresh after any fault of the cache, but never replaces a damaged entry."""
        nonlocal limit
        if not re.match(_FAULT, str(message)):
            show(message, *details)
        elif "reading" in str(message):
            limit = 0

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _FAULT)
            warnings.showwarning = on_warning  # type: ignore[assignment]
            yield
    finally:
        _configure(before)
        if path is not None:
            _trim(path, limit)


def _private_folder() -> Path | None:
    """The folder, if only the user can write to it: whoever can do so can run code as the user."""
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder().stat()
    except (OSError, RuntimeError):  # No home, or none to write in.
        return None
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if sys.platform != "win32" and (status.st_uid != os.getuid() or shared):
        print(f"jaxlrr: warning: others can write to {folder()}: no cache", file=sys.stderr)
        return None
    return folder()


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _trim(path: Path, limit: int) -> None:
    """Remove the entries that were used longest ago. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in path.glob("*-cache")]
        total = 0
        for status, entry in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            total += status.st_size
            if total >= limit:
                entry.unlink(missing_ok=True)
