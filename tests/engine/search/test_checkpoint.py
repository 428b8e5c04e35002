"""The stored form of a tree."""

import numpy as np

from gridrisk_engine.search.reuse.checkpoint import flatten, restore
from support import DATA, Case, searched


def test_the_keys_are_all_in_a_released_file():
    case = Case("no-delay")
    arrays = flatten(searched(case.simulator, case.events, 20).evaluation)
    (path,) = (DATA / "folder-format-1").glob("tree-*.npz")
    with np.load(path) as released:
        assert set(arrays) == set(released.files) - {"format_version", "best_event"}


def test_states_come_back_whole_with_their_queued_commands():
    case = Case("delayed-command")
    suggestion_mw = case.simulator.before_control(case.events)[1]
    search = searched(case.simulator, case.events, 100, suggestion_mw=suggestion_mw)
    saved = {state.key(): state for state in search.graph.states}
    restored = restore(flatten(search.evaluation), case.simulator).graph.states
    assert {command.is_suggestion for state in restored for command in state.queue} == {False, True}
    for state in restored:
        np.testing.assert_equal(tuple(state.stress), tuple(saved[state.key()].stress))
