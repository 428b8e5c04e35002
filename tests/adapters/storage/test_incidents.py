"""The file of incidents: its retention, and its formats."""

import random
import sqlite3
from contextlib import closing

import pytest

from gridrisk_adapters.storage.incidents import IncidentFile, IncidentPart, RecordEntry, Retention
from gridrisk_engine.errors import InputError

DAY_S = 86400


def add(file, parts, size=1):
    """Each part is its day, the day on which its incident began, its level, and whether it is the last."""
    rows = [
        IncidentPart(round(DAY_S * day), DAY_S * began, *[DAY_S * day] * 3, level, 0.0, "", 1, is_last)
        for day, began, level, is_last in parts
    ]
    contents = {part.number: {"x": random.Random(part.number).randbytes(size).hex()} for part in rows}
    file.add(rows, [RecordEntry(number, number, content) for number, content in contents.items()])


def days(file):
    return [part.began_s / DAY_S for part in file.parts(1000)]


def test_old_parts_are_dropped_but_never_the_one_that_is_open(tmp_path):
    north, south = IncidentFile(tmp_path, "north"), IncidentFile(tmp_path, "south")
    add(north, [(1, 1, "alarm", True), (2, 2, "warning", False), (50, 2, "alarm", True)])
    add(south, [(3, 3, "warning", False), (4, 3, "warning", False)])
    north.trim(Retention(30 * DAY_S, 1e9), 60 * DAY_S)
    assert (days(north), days(south), north.entries(DAY_S)) == ([50], [4], [])
    (incident,) = north.incidents(north.parts(1))
    assert (incident.began_s, incident.ended_s, incident.is_whole) == (2 * DAY_S, 50 * DAY_S, False)


def test_the_size_is_bounded_and_one_endless_incident_does_not_push_the_others_out(tmp_path):
    file = IncidentFile(tmp_path, "grid")
    add(file, [(1, 1, "warning", True), (2, 2, "alarm", False)], 5000)
    for day in range(3, 500, 50):
        add(file, [(day + n, 2, "warning", False) for n in range(50)], 5000)
        file.trim(Retention(1e12, 2**20), 0)
    assert days(file)[-2:] == [2, 1]
    assert days(file)[:100] == list(range(502, 402, -1))
    assert file.path.stat().st_size < 1.5 * 2**20
    file.trim(Retention(1e12, 2**17), 0)
    assert 2 < len(days(file)) < 20 and days(file)[-1] > 400


def test_reading_makes_no_file_and_one_of_a_newer_format_is_left_untouched(tmp_path):
    file = IncidentFile(tmp_path, "grid")
    assert (file.parts(1), file.taken_up(), file.path.exists()) == ([], None, False)
    add(file, [(1, 1, "alarm", True)])
    with closing(sqlite3.connect(file.path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = file.path.read_bytes()
    with pytest.raises(InputError, match="has format 2, from a newer gridrisk"):
        add(file, [(2, 2, "alarm", True)])
    assert file.path.read_bytes() == before
