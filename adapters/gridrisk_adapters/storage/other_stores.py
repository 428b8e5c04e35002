"""Watching over the SQLite files of a data folder other than the journal, whichever they are.

The grid's state does not depend on them, so their loss is reported and stops nothing.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_adapters.storage.sqlite import connect, damage_in, is_damage


class OtherStores:
    """The other stores of an open data folder, and those that have been lost since the daemon last ran."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._folder = database.path.parent
        self.losses: dict[str, str] = {}
        """By file name, a sentence for the operator."""
        present = self._present()
        for name in present:
            if cause := _damage_of(self._folder / name):
                self.losses[name] = f"{name} is damaged ({cause}): restore it or move it away, and restart"
        # The manifest stays as it is for now, so that a start that fails does not forget a loss.
        self._note_missing(present)

    def review(self) -> None:
        """Note the stores that have gone, and record the present ones in the folder's manifest."""
        known = self._database.other_stores
        present = self._present()
        self._note_missing(present)
        # A store's first transaction may yet be rolled back, which would leave it empty.
        settled = [
            name for name in present if name in known or not (self._folder / f"{name}-journal").exists()
        ]
        if settled != known:
            self._database.record_other_stores(settled)

    def _note_missing(self, present: list[str]) -> None:
        for name in sorted(set(self._database.other_stores) - set(present)):
            path = self._folder / name
            # Removing the history of loadings is the way to begin a new one.
            if path.exists() or path != LoadingHistoryFile(self._folder).path:
                fate = "emptied" if path.exists() else "removed"
                self.losses[name] = f"{name} was {fate}: restore it, or restart to go on without what it held"

    def _present(self) -> list[str]:
        names = []
        for path in sorted(self._folder.glob("*.sqlite")):
            with suppress(FileNotFoundError):
                if path != self._database.path and path.stat().st_size:
                    names.append(path.name)
        return names


def _damage_of(path: Path) -> str | None:
    # It is opened for writing, so that SQLite can roll back what a crash has left half done.
    try:
        with closing(connect(path, "rw", 1)) as db:
            return damage_in(db)
    except sqlite3.Error as error:
        return str(error) if is_damage(error) else None
