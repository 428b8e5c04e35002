import sqlite3
import time
from contextlib import closing

import pytest

from gridrisk import InputError
from gridrisk_adapters.storage import retention
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Entry, Journal, PartitionPosition
from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_adapters.storage.results import Results


def entry(version, text="{}"):
    return Entry(version, "a", str(version), 5.0, "http", text)


def filled(database, entries, grid="g"):
    journal = Journal(database, grid)
    journal.claim("net")
    with journal.appending(PartitionPosition(3, 7, 1.0)) as append:
        assert all(map(append, entries))
    return journal


def test_inputs_that_the_daemon_went_back_to_outlast_the_retention(tmp_path):
    with closing(Database(tmp_path)) as database:
        journal = filled(database, [entry(1)])
        digests = [journal.save_inputs(inputs) for inputs in (b"first", b"second", b"first")]
        assert list(map(journal.inputs, digests)) == [b"first", b"second", b"first"]
        retention.trim(database, time.time() + 1, 2**30)
        assert list(map(journal.inputs, digests)) == [b"first", None, b"first"]


def test_events_come_back_in_order_and_a_duplicate_is_not_stored(tmp_path):
    grid, entries = "x'); DROP TABLE events; --", [entry(1), entry(2, "ü")]
    with closing(Database(tmp_path)) as database, filled(database, entries, grid).appending(None) as append:
        assert not append(entry(1)._replace(state_version=3))
    with closing(Database(tmp_path)) as reopened:
        journal = Journal(reopened, grid)
        assert (list(journal.events(0)), journal.position(), reopened.id) == (
            entries,
            (3, 7, 1.0),
            database.id,
        )
        with pytest.raises(InputError, match="another network"):
            journal.claim("other")


def test_two_daemons_cannot_share_a_folder_but_a_reader_can(tmp_path):
    with closing(Database(tmp_path)) as database:
        with pytest.raises(InputError, match="another gridrisk daemon"):
            Database(tmp_path)
        with closing(Database(tmp_path, read_only=True)) as reader:
            assert reader.id == database.id


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        ("PRAGMA user_version = 99", "newer gridrisk"),
        ("PRAGMA application_id = 1", "not a gridrisk"),
        (lambda content: b"garbage" * 999, "opened"),
        (lambda content: content[: len(content) // 2], "opened"),
        (lambda content: content[:-8192] + b"x" * 8192, "opened"),
        (lambda content: content.replace(b"value 77", b"value 78"), "event 77 fails its checksum"),
    ],
)
def test_a_newer_foreign_or_damaged_journal_is_refused_and_left_untouched(tmp_path, harm, message):
    with closing(Database(tmp_path)) as database:
        filled(database, [entry(version, f"value {version}" + " " * 500) for version in range(1, 100)])
    path = tmp_path / "journal.sqlite"
    if callable(harm):
        path.write_bytes(harm(path.read_bytes()))
    else:
        with closing(sqlite3.connect(path)) as db:
            db.execute(harm)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message), closing(Database(tmp_path)) as database:
        list(Journal(database, "g").events(0))
    assert path.read_bytes() == before


def test_retention_drops_only_what_a_snapshot_covers(tmp_path):
    with closing(Database(tmp_path)) as database:
        journal = filled(database, map(entry, range(1, 10)))
        assert not retention.trim(database, time.time() + 1, 0)
        journal.save_snapshot(3, b"three")
        journal.save_snapshot(6, b"six")
        assert not retention.trim(database, 0, 2**30)
        assert retention.trim(database, time.time() + 1, 2**30)
        assert [version for version in range(11) if journal.reaches(version)] == [0, *range(3, 10)]
        assert [retention.trim(database, 0, 0) for _ in range(2)] == [True, False]
        assert (journal.snapshot(), [each.state_version for each in journal.events(0)]) == (b"six", [7, 8, 9])


def test_a_range_of_events_leaves_out_its_start_and_includes_its_end(tmp_path):
    with closing(Database(tmp_path)) as database:
        journal = filled(database, map(entry, range(1, 10)))
        assert [each.state_version for each in journal.events(3, 6)] == [4, 5, 6]


def test_the_outbox_keeps_what_each_transport_has_yet_to_deliver(tmp_path):
    with closing(Database(tmp_path)) as database:
        results = Results(database, "g")
        results.update({("mqtt", 1): "a", ("mqtt", 2): "b", ("kafka", 1): "a"}, [], {"risk": "a"})
        results.update({}, [("mqtt", 1)], {"risk": "b"})
        assert results.undelivered("mqtt") == {2: "b"}
        assert results.undelivered("kafka") == {1: "a"}
        assert results.latest() == ["b"]
        assert Results(database, "another").undelivered("mqtt") == {}


def test_a_snapshot_that_is_newer_or_cut_short_is_refused():
    assert unpack(pack({"a": 1}))["a"] == 1
    with pytest.raises(ValueError, match="newer gridrisk"):
        unpack(pack({"format_version": 99}))
    with pytest.raises(ValueError, match="cut short"):
        unpack(pack({"a": 1})[:-3])
