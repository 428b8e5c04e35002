"""A tree on disk, as plain arrays. It is only a cache: one that cannot be read is rebuilt."""

import hashlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 3
_RELEASE = version("gridrisk")


class TreeFile:
    """The file that caches one grid's Markovian tree, for one release and profile at a time.

    A tree holds the outcomes of cascades, which another release may have corrected.
    """

    def __init__(self, folder: Path, grid: str, profile: str) -> None:
        self._marks = {"format_version": FORMAT_VERSION, "release": _RELEASE, "profile": profile}
        # A grid's name is the user's text, and no part of a path.
        self.path = folder / f"tree-{hashlib.sha256(grid.encode()).hexdigest()[:16]}.npz"

    def save(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Replace the file in one step, so that a reader never sees half of it."""
        draft = self.path.with_suffix(".part")
        marks = {name: np.array(value) for name, value in self._marks.items()}
        try:
            with draft.open("wb") as file:
                np.savez(file, allow_pickle=False, **marks, **arrays)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def load(self) -> Mapping[str, NDArray[Any]] | None:
        """Return the arrays, or None if this release and profile have none. Raise for damage."""
        if not self.path.exists():
            return None
        with np.load(self.path, allow_pickle=False) as archive:
            is_ours = all(str(archive.get(name)) == str(value) for name, value in self._marks.items())
            return dict(archive) if is_ours else None
