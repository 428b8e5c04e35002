import sqlite3
from contextlib import closing

import numpy as np
import pytest

from gridrisk import InputError, read_grid
from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_adapters.storage import strategies
from gridrisk_adapters.storage.sqlite import pragma
from gridrisk_adapters.storage.strategies import Strategy, StrategyStore
from gridrisk_adapters.storage.trees import TreeFile
from gridrisk_daemon.state.models import network_digest
from gridrisk_engine.plans.requests import plan_request
from support import DATA, INCIDENT, RTS96

GRID = read_grid(RTS96)
NOTHING = Strategy({})


def moving(megawatts):
    return Strategy({"gen:1": megawatts})


def test_what_was_prepared_outlasts_what_the_daemon_adds(tmp_path, monkeypatch):
    monkeypatch.setattr(strategies, "MAX_UNPINNED", 2)
    store = StrategyStore(tmp_path, "net", "papers")
    store.save(["b", "a"], moving(5), pinned=True)
    store.save(["a", "b"], moving(6))
    for name in "xyz":
        store.save([name], moving(7))
    assert [store.find(key) for key in (["a", "b"], ["x"], ["z"])] == [moving(6), NOTHING, moving(7)]
    assert StrategyStore(tmp_path, "another", "papers").find(["z"]) == NOTHING


def test_a_profile_starts_from_its_own_entry_and_else_from_anothers(tmp_path):
    split = {"kind": "split", "element": "bus:101", "moved": ["branch:1", "gen:2"]}
    plans = (plan_request({"actions": [{"kind": "open", "element": "branch:7"}, split]}),)
    papers, control_room = (StrategyStore(tmp_path, "net", each) for each in ("papers", "control-room"))
    control_room.save(["a"], Strategy({}, plans))
    assert papers.find(["a"]) == control_room.find(["a"]) == Strategy({}, plans)
    papers.save(["a"], moving(1))
    assert control_room.find(["a"]) == Strategy({"gen:1": 1}, plans)
    control_room.save(["a"], moving(2))
    assert [each.find(["a"]).set_points for each in (papers, control_room)] == [{"gen:1": 1}, {"gen:1": 2}]


def test_an_entry_that_names_no_dc_link_serves_while_one_is_out(tmp_path):
    store = StrategyStore(tmp_path, "net", "papers")
    store.save(["bus:1"], moving(1))
    assert store.find(["bus:1", "dc:a"]) == moving(1)
    store.save(["bus:1", "dc:a"], moving(2))
    assert [store.find(["bus:1"]), store.find(["dc:a", "bus:1"])] == [moving(1), moving(2)]


def test_a_store_of_format_1_is_migrated_whole_and_a_newer_one_is_refused(tmp_path):
    store = StrategyStore(tmp_path, network_digest(GRID), "papers")
    columns = "SELECT network, outages, set_points, saved_s, pinned FROM strategies"
    with closing(sqlite3.connect(store.path)) as db:
        db.executescript((DATA / "strategies-format-1.sql").read_text())
        before = db.execute(columns).fetchall()
        assert store.find(INCIDENT).set_points["gen:13"] > 100
        assert (db.execute(columns).fetchall(), pragma(db, "user_version")) == (before, 2)
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="newer gridrisk"):
        store.find(INCIDENT)


def test_a_kept_tree_is_not_offered_to_another_profile_or_release(tmp_path, monkeypatch):
    papers, control_room = (TreeFile(tmp_path, "grid", each) for each in ("papers", "control-room"))
    control_room.save({"states": np.arange(3)})
    assert (papers.load(), control_room.load()["states"].tolist()) == (None, [0, 1, 2])
    monkeypatch.setattr("gridrisk_adapters.storage.trees._RELEASE", "another")
    assert TreeFile(tmp_path, "grid", "control-room").load() is None
    for folder in "folder-format-1", "folder-80d37be":
        released = TreeFile(DATA / folder, "grid", "papers")
        assert (released.path.exists(), released.load()) == (True, None)


@pytest.mark.parametrize(
    "text",
    [
        "branch:22, branch:23\ngen:3",
        "Contingencies 2030\r\nfirst;second\r\n\r\nBranch:23;BRANCH:22\r\ngen:3;\r\n",
        '"branch:112-123" "branch:23"  # a corridor\nbranch:22 branch:23\n gen: 3',
    ],
)
def test_a_contingency_list_reads_the_same_however_it_is_typed(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, "utf-16")
    listed, _ = read_contingencies(tmp_path / "list.txt", GRID)
    assert [[GRID.name(element) for element in each.outages] for each in listed] == [
        ["branch:22", "branch:23"],
        ["gen:3"],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("22,23\nbranch:1", "line 1: '22' is not"),
        ("brnch:2\ngen:1", "line 1"),
        ("#REF!\ngen:1", "line 1: '#REF!' is not"),
        ("", "no cont"),
    ],
)
def test_no_line_of_a_contingency_list_is_lost(tmp_path, text, message):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_contingencies(tmp_path / "list.txt", GRID)


def test_an_entry_that_the_grid_lacks_is_named_and_skipped(tmp_path):
    (tmp_path / "list.txt").write_text("gen:1\ngen:0")
    listed, (warning,) = read_contingencies(tmp_path / "list.txt", GRID)
    assert (len(listed), "gen:0" in warning) == (1, True)
