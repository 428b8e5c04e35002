"""The strategy store (Yao et al. 2018, Fig. 6): advice worked out ahead, by network, profile and outages."""

import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from gridrisk_adapters.storage.sqlite import adopt, pragma
from gridrisk_engine.errors import InputError
from gridrisk_engine.plans.requests import PlanRequest

FORMAT_VERSION = 2
MAX_UNPINNED = 10_000
_APPLICATION_ID = 0x47524B53
_SCHEMA = """
CREATE TABLE IF NOT EXISTS strategies (
    network TEXT NOT NULL,
    profile TEXT NOT NULL,
    outages TEXT NOT NULL,
    set_points TEXT NOT NULL,
    plans TEXT NOT NULL,
    saved_s REAL NOT NULL,
    pinned INTEGER NOT NULL,
    PRIMARY KEY (network, profile, outages)
);
"""
# Format 1 knew only the profile `papers`, and no plans.
_FROM_FORMAT_1 = (
    "ALTER TABLE strategies RENAME TO format_1",
    _SCHEMA,
    """INSERT INTO strategies
    SELECT network, 'papers', outages, set_points, '[]', saved_s, pinned FROM format_1""",
    "DROP TABLE format_1",
    "PRAGMA user_version = 2",
)
_FIND = "SELECT set_points, plans FROM strategies WHERE network = ?1 AND outages = ?3 ORDER BY profile != ?2"
_SAVE = """
INSERT INTO strategies VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
    set_points = iif(excluded.set_points = '{}', set_points, excluded.set_points),
    plans = iif(excluded.plans = '[]', plans, excluded.plans),
    saved_s = excluded.saved_s,
    pinned = max(pinned, excluded.pinned)
"""
_TRIM = """
DELETE FROM strategies WHERE rowid IN
    (SELECT rowid FROM strategies WHERE NOT pinned ORDER BY saved_s DESC LIMIT -1 OFFSET ?)
"""


class Strategy(NamedTuple):
    """Advice to start from: set-points in MW by element, and plans. Either may be empty."""

    set_points: dict[str, float]
    plans: tuple[PlanRequest, ...] = ()

    def filled_from(self, other: "Strategy") -> "Strategy":
        """Return this strategy, with the other's set-points or plans where it has none."""
        return Strategy(self.set_points or other.set_points, self.plans or other.plans)


class StrategyStore:
    """The strategies that are stored for one network, whose digest is `network`, under one profile.

    It holds no connection, so that a worker can use it while another process fills it.
    """

    def __init__(self, folder: Path, network: str, profile: str) -> None:
        self.path = folder / "strategies.sqlite"
        self._network = network
        self._profile = profile

    def verify(self) -> None:
        """Create the file if it is missing, and raise `InputError` if it cannot be used."""
        with self._open():
            pass

    def find(self, outages: Sequence[str]) -> Strategy:
        """Return the strategy for these outages in any order. It is empty if none is stored.

        What this profile lacks is taken from another, since a strategy is only where advice starts from.
        Failing that, it is taken from the same outages with every DC link in service.
        """
        found = Strategy({})
        without_links = [name for name in outages if not name.startswith("dc:")]
        keys = dict.fromkeys(map(self._key, (outages, without_links)))
        with self._open() as db:
            for set_points, plans in [row for key in keys for row in db.execute(_FIND, key)]:
                set_points_mw = {name: float(mw) for name, mw in dict(json.loads(set_points)).items()}
                requests = tuple(map(PlanRequest.model_validate, json.loads(plans)))
                found = found.filled_from(Strategy(set_points_mw, requests))
        return found

    def save(self, outages: Sequence[str], strategy: Strategy, *, pinned: bool = False) -> None:
        """Store a strategy. A part that is empty does not erase what helped on another day.

        Beyond `MAX_UNPINNED` the oldest entries are dropped. What a user has prepared is `pinned`, and
        stays.
        """
        if not any(strategy):
            return
        plans = [plan.model_dump(mode="json", exclude_none=True) for plan in strategy.plans]
        content = json.dumps(strategy.set_points), json.dumps(plans)
        with self._open() as db:
            db.execute(_SAVE, (*self._key(outages), *content, time.time(), pinned))
            db.execute(_TRIM, (MAX_UNPINNED,))

    def _key(self, outages: Sequence[str]) -> tuple[str, str, str]:
        return self._network, self._profile, json.dumps(sorted(outages))

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path, timeout=1, isolation_level=None)) as db:
                adopt(db, self.path, "strategy store", _APPLICATION_ID, FORMAT_VERSION, _SCHEMA)
                if pragma(db, "user_version") == 1:
                    _migrate(db)
                yield db
        except (OSError, sqlite3.Error, TypeError, ValueError) as error:
            raise InputError(f"{self.path}: cannot be used ({error}); it is left untouched") from error


def _migrate(db: sqlite3.Connection) -> None:
    """Bring a store of format 1 up to date in one transaction, unless another process just has."""
    db.execute("BEGIN IMMEDIATE")
    if pragma(db, "user_version") == 1:
        for statement in _FROM_FORMAT_1:
            db.execute(statement)
    db.execute("COMMIT")
