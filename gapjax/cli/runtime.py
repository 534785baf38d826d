"""JAX as the commands want it: in float64, with compiled code kept between runs."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

CACHE_LIMIT = 2**28
"""The cache is cut back to this many bytes, the least recently used entries first."""


@contextlib.contextmanager
def configured() -> Iterator[None]:
    """Changes JAX's settings for the length of a command."""
    settings: dict[str, object] = {"jax_enable_x64": True}
    if folder := _cache_folder():
        settings["jax_compilation_cache_dir"] = str(folder)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        with warnings.catch_warnings():
            # A full disk or a damaged entry only costs a compilation.
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def _cache_folder() -> Path | None:
    """None if the cache is switched off or cannot be kept."""
    chosen = os.environ.get("GAPJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        base = chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gapjax")
        # Entries are machine code, so the folder is private; and it is ours alone to prune.
        folder = Path(base, "compiled")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def _prune(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_atime):
        total += facts.st_size
        if total > CACHE_LIMIT:
            path.unlink(missing_ok=True)
