"""Finding past incidents in a journal."""

import json
import time
from contextlib import closing

import pytest

from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Entry, Journal
from gridrisk_adapters.storage.packing import pack
from gridrisk_daemon.console.incidents import MOST_CHANGES, QUIET_S, IncidentFinder
from gridrisk_daemon.console.replay import _JournalReader
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from servers import event, outage
from support import make_grid, papers

GRID = make_grid([0, 50], [(0, 50, 0, 100)], [(0, 1, 0.1, 100)] * 3)
INPUTS = Inputs(GRID, Preparation(), papers())
MEASUREMENT = event("state", {"demand_mw": {"2": 51}})


@pytest.fixture
def journal(tmp_path):
    with closing(Database(tmp_path)) as database:
        journal = Journal(database, "grid")
        journal.claim("network")
        yield journal


def write(journal, timed_events, first_version=1):
    with journal.appending(None) as append:
        for version, (time_s, each) in enumerate(timed_events, first_version):
            append(Entry(version, "test", str(version), float(time_s), "http", json.dumps(each)))


def restoration(*elements):
    return event("restoration", {"elements": list(elements)})


def versions(finder, journal):
    assert finder.read_on(journal, 60)
    return [[step.state_version for step in incident.changes] for incident in finder.incidents(journal)]


def test_changes_that_come_close_together_are_one_incident(journal):
    later_s = 2 * QUIET_S
    write(
        journal,
        [
            (10, MEASUREMENT),
            (20, outage("branch:1")),
            (30, outage("branch:1")),
            (40, event("state", {"in_service": {"branch:1": True, "branch:2": False}})),
            (50, MEASUREMENT),
            (later_s, MEASUREMENT),
            (later_s + 1, restoration("branch:2")),
        ],
    )
    finder = IncidentFinder(INPUTS)
    assert versions(finder, journal) == [[7], [2, 4]]
    newer, older = finder.incidents(journal)
    switching = older.changes[1]
    assert [each.element for each in switching.went_out] == ["branch:2"]
    assert [each.element for each in switching.came_back] == ["branch:1"]
    assert older.afterwards.state_version == 5
    assert newer.afterwards is None


def test_a_past_state_is_assessed_with_the_settings_of_its_time(journal, tmp_path, monkeypatch):
    monkeypatch.setattr("gridrisk_daemon.console.replay.lower_priority", lambda: None)
    journal.save_inputs(INPUTS.packed())
    write(journal, [(10, outage("branch:1"))])
    today = journal.save_inputs(Inputs(GRID, Preparation(), Settings()).packed())
    write(journal, [(time.time() + 1, outage("branch:2"))], first_version=2)
    answers = [_JournalReader(tmp_path, "grid", today).state(version) for version in (1, 2)]
    assert [json.loads(answer)["risk"]["profile"] for answer in answers] == ["papers", "control-room"]


def test_a_long_incident_is_divided_and_reading_in_slices_loses_nothing(journal):
    count = MOST_CHANGES + 2
    write(journal, [(n, restoration("branch:1") if n % 2 else outage("branch:1")) for n in range(count)])
    finder = IncidentFinder(INPUTS)
    assert [finder.read_on(journal, -1) for _ in range(count)] == [False] * count
    assert versions(finder, journal) == [[count - 1, count], list(range(1, count - 1))]


def test_what_retention_has_dropped_is_not_offered(journal):
    write(journal, [(10, outage("branch:1"))])
    running = IncidentFinder(INPUTS)
    assert versions(running, journal) == [[1]]

    write(journal, [(20, MEASUREMENT)], first_version=2)
    journal.save_snapshot(2, pack(EventApplier.replayed(INPUTS, journal).dump()))
    with journal.database.writing() as db:
        db.execute("DELETE FROM events")
    write(journal, [(2 * QUIET_S, outage("branch:2"))], first_version=3)
    for finder in running, IncidentFinder(INPUTS):
        assert versions(finder, journal) == [[3]]
        (step,) = finder.incidents(journal)[0].changes
        assert [each.element for each in step.went_out] == ["branch:2"]
