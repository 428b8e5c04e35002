import sqlite3
from contextlib import closing

import pytest

from gridrisk import InputError
from gridrisk_adapters.store import Entry, Journal


def test_events_come_back_in_order_and_a_duplicate_is_not_stored(tmp_path):
    grid, entries = (
        "x'); DROP TABLE events; --",
        [Entry(1, "a", "1", 5.0, "{}"), Entry(2, "b", "1", 4.0, "ü")],
    )
    with closing(Journal(tmp_path)) as journal:
        assert list(journal.history(grid, "net")) == []
        assert [journal.append(grid, entry) for entry in entries] == [True, True]
        assert not journal.append(grid, Entry(3, "a", "1", 6.0, "{}"))
    with closing(Journal(tmp_path)) as reopened:
        assert (list(reopened.history(grid, "net")), reopened.id) == (entries, journal.id)
        with pytest.raises(InputError, match="another network"):
            list(reopened.history(grid, "other"))


def test_two_daemons_cannot_share_a_folder(tmp_path):
    with closing(Journal(tmp_path)), pytest.raises(InputError, match="another gridrisk daemon"):
        Journal(tmp_path)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "newer gridrisk"),
        ("PRAGMA application_id = 1", "not a gridrisk"),
        (None, "opened"),
    ],
)
def test_a_newer_foreign_or_damaged_journal_is_refused_and_left_untouched(tmp_path, statement, message):
    Journal(tmp_path).close()
    path = tmp_path / "journal.sqlite"
    if statement:
        with closing(sqlite3.connect(path)) as db:
            db.execute(statement)
    else:
        path.write_bytes(b"garbage" * 999)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        Journal(tmp_path)
    assert path.read_bytes() == before
