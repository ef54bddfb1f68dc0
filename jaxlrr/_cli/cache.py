"""Keep compiled programs between runs of the command. No fault of the cache can fail a run.

JAX's own cache finds a program by its text, so every run must trace it again, which is half of a
short run. This one finds it by its name and the shapes of its arguments.
"""

import contextlib
import hashlib
import io
import os
import pickle
import platform
import sys
import uuid
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from jaxlrr._math import programs

MAX_BYTES = 128 * 2**20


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
    path, jaxs = None, jax.config.values["jax_enable_compilation_cache"]
    if enabled and jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # No home, or none to write in.
            folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            path = folder()
    jax.config.update("jax_enable_compilation_cache", jaxs and enabled)
    programs.archive = _Archive(path)
    try:
        yield
    finally:
        programs.archive = None
        jax.config.update("jax_enable_compilation_cache", jaxs)
        if path is not None:
            _trim(path, MAX_BYTES)


class _Archive:
    """One file for each program, if there is a folder. An entry that fails is compiled afresh."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.setting = path, _setting()
        self.known: dict[tuple, programs.Kept] = {}
        # JAX links to LAPACK only when it first lowers a call of it, and kept programs need that.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype=np.float32))

    def __call__(
        self, name: tuple, lower: Callable[[], Lowered], compilers: Executor | None
    ) -> programs.Kept:
        if name not in self.known:
            file = self._file(name)
            if (program := _read(file)) is not None:
                self.known[name] = _done(program), program.out_info
            elif compilers is None:
                self.known[name] = _done(program := _compile(lower(), file)), program.out_info
            else:
                lowered = lower()
                self.known[name] = compilers.submit(_compile, lowered, file), lowered.out_info
        return self.known[name]

    def _file(self, name: tuple) -> Path | None:
        """Pickle spells a function by its full name, and refuses one that has none."""
        pickler = pickle.Pickler(spelled := io.BytesIO())
        pickler.fast = True  # Equal names must be spelled alike, whichever objects they share.
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            pickler.dump(name)
            digest = hashlib.sha256(self.setting + spelled.getvalue()).hexdigest()
            return self.path and self.path / f"{name[1]}-{digest[:32]}-cache"
        return None


def _setting() -> bytes:
    """All else that a program depends on: the source, the libraries, their flags, the machine."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device, processor = jax.devices()[0], np.show_config("dicts")["SIMD Extensions"]
    machine = platform.node(), processor, device.device_kind, device.client.platform_version
    facts = repr((versions, flags, machine, programs.THREADS)).encode()
    return hashlib.sha256(b"".join([facts, *map(Path.read_bytes, sources)])).digest()


def _read(file: Path | None) -> Compiled | None:
    """The checksum of zlib finds any damage before the program is loaded."""
    if file is not None:
        with contextlib.suppress(Exception):
            program, given, result = pickle.loads(zlib.decompress(file.read_bytes()))
            return deserialize_and_load(program, given, result, execution_devices=jax.devices()[:1])
    return None


def _compile(lowered: Lowered, file: Path | None) -> Compiled:
    """An entry appears whole or not at all, so that two runs can share the folder."""
    program = lowered.compile()
    if file is not None:
        with contextlib.suppress(Exception):
            draft = file.with_name(f"{uuid.uuid4().hex}-cache")
            draft.write_bytes(zlib.compress(pickle.dumps(serialize(program)), 1))
            draft.replace(file)
    return program


def _done(program: Compiled) -> Future[Compiled]:
    future: Future[Compiled] = Future()
    future.set_result(program)
    return future


def _trim(path: Path, limit: int) -> None:
    """Remove the entries that were used longest ago. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in path.glob("*-cache")]
        total = 0
        for status, entry in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            total += status.st_size
            if total > limit:
                entry.unlink(missing_ok=True)
