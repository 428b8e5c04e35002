"""Events that come late, twice and out of order, across restarts, against a reference that sorts them.

The grid is small, so that outages often cut something off. The reference keeps every event, and works the
state out from nothing each time.
"""

import asyncio
import json
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.formats import parse_grid
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_adapters.storage.packing import pack
from gridrisk_daemon.ingest.intake import Intake
from gridrisk_daemon.ingest.throttle import Throttle
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.transports.tasks import cancel
from servers import event
from states import ANCHORED, at, initial_outages

# A triangle of buses 1 to 3, with bus 4 on a double circuit from bus 3. Unit 2 is too large to be left out.
CASE = b"""mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 2 50 0 0 0 1 1 0 0 1 1.1 0.9
           3 1 50 0 0 0 1 1 0 0 1 1.1 0.9; 4 1 50 0 0 0 1 1 0 0 1 1.1 0.9];
mpc.gen = [1 100 0 99 -99 1 100 1 300 0; 2 50 0 99 -99 1 100 1 300 0];
mpc.branch = [1 2 0 0.1 0 200 0 0 0 0 1; 2 3 0 0.1 0 200 0 0 0 0 1; 1 3 0 0.1 0 200 0 0 0 0 1
              3 4 0 0.1 0 200 0 0 0 0 1; 3 4 0 0.1 0 200 0 0 0 0 1];
"""
INPUTS = replace(ANCHORED, grid=parse_grid(CASE, "matpower", "case"))
CIRCUITS = "branch:4", "branch:5"
SWITCHED = "branch:1", *CIRCUITS
POWERS = {
    ("generation_mw", "1"): 100,
    ("generation_mw", "2"): 50,
    ("demand_mw", "2"): 50,
    ("demand_mw", "4"): 50,
}
FLOW = "flow_mw", "2"
RATING = "rating_mw", "3"
NEVER = -1


class Reference:
    """Every report that has arrived, as (second, value) by what it is about."""

    def __init__(self):
        self.reports = {key: [(NEVER, value)] for key, value in POWERS.items()}
        self.reports |= {name: [(NEVER, True)] for name in SWITCHED}
        self.reports |= {FLOW: [(NEVER, None)], RATING: [(NEVER, 200)]}
        self.numbers = set()
        self.complete_number = NEVER

    def add(self, second, values, is_complete):
        self.numbers.add(second)
        if is_complete:
            values = {key: each[0][1] for key, each in self.reports.items() if key != RATING} | values
            self.complete_number = max(self.complete_number, second)
        for key, value in values.items():
            self.reports[key] = sorted([*self.reports[key], (second, value)])

    def value(self, key):
        return self.reports[key][-1][1]

    def second(self, key):
        return self.reports[key][-1][0]

    def switched_at(self, name):
        contrary = [second for second, value in self.reports[name] if value != self.value(name)]
        return min(second for second, _ in self.reports[name] if second > contrary[-1]) if contrary else NEVER

    def initial_outages(self):
        out = {name: self.switched_at(name) for name in SWITCHED if not self.value(name)}
        measured = max(map(self.second, POWERS))
        initial = [name for name, second in out.items() if measured < second]
        if all(name in out for name in CIRCUITS):
            cut_off = max(out[name] for name in CIRCUITS)
            is_load_measured = self.second(("demand_mw", "4")) >= cut_off
            are_units_measured = all(self.second(("generation_mw", unit)) >= cut_off for unit in "12")
            if not is_load_measured and not are_units_measured:
                initial += [name for name, second in out.items() if second == cut_off]
        return sorted(set(initial))

    def may_use_flow(self):
        initial = self.initial_outages()
        second = self.second(FLOW)
        return all((self.switched_at(name) > second) == (name in initial) for name in SWITCHED)


class Feed(RuleBasedStateMachine):
    """A source whose events are a second apart and numbered, a network that mixes them up, and the daemon."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.runner = asyncio.Runner()
        self.reference = Reference()
        self.sent = []
        self.in_transit = []
        self.is_in_order = True
        self.runner.run(self.start())

    async def start(self):
        self.database = Database(Path(self.folder.name))
        self.store = GridStore(INPUTS, Journal(self.database, "rts96"), 1, None)
        self.intake = Intake("rts96", self.store, Mock(), Mock(), Mock(), Mock(), Throttle(1e9))
        self.task = asyncio.create_task(self.intake.run())

    async def stop(self):
        with closing(self.database), closing(self.store):
            await cancel([self.task])

    def teardown(self):
        with self.folder, self.runner:
            self.runner.run(self.stop())

    def send(self, kind, data, values, is_delayed, is_complete=False):
        second = len(self.sent)
        self.sent.append((event(kind, data, time=at(second), sequence=second), values, is_complete))
        self.in_transit.append(second)
        if not is_delayed:
            self.deliver(second)

    def deliver(self, second):
        document, values, is_complete = self.sent[second]
        is_duplicate = second not in self.in_transit
        arrival = Arrival(Message(json.dumps(document).encode()), "test")

        async def take():
            return await self.intake.take([arrival])

        (outcome,) = self.runner.run(take())
        assert outcome.events[0].duplicate == is_duplicate
        if not is_duplicate:
            self.is_in_order &= second == self.in_transit[0]
            self.in_transit.remove(second)
            self.reference.add(second, values, is_complete)

    @rule(name=st.sampled_from(SWITCHED), in_service=st.booleans(), is_delayed=st.booleans())
    def switch(self, name, in_service, is_delayed):
        self.send(
            "restoration" if in_service else "outage", {"elements": [name]}, {name: in_service}, is_delayed
        )

    @rule(
        readings=st.dictionaries(
            st.sampled_from([*POWERS, FLOW]), st.integers(40, 120), min_size=1, max_size=2
        ),
        status=st.dictionaries(st.sampled_from(SWITCHED), st.booleans(), max_size=2),
        is_complete=st.sampled_from([False, False, False, True]),
        is_delayed=st.booleans(),
    )
    def measure(self, readings, status, is_complete, is_delayed):
        data = {"in_service": status, "complete": is_complete}
        for (field, name), value in readings.items():
            data.setdefault(field, {})[name] = value
        self.send("state", data, readings | status, is_delayed, is_complete)

    @rule(rating_mw=st.integers(100, 300), is_delayed=st.booleans())
    def rate(self, rating_mw, is_delayed):
        self.send("conditions", {"rating_mw": {"3": rating_mw}}, {RATING: rating_mw}, is_delayed)

    @precondition(lambda self: self.in_transit)
    @rule(data=st.data())
    def deliver_late(self, data):
        self.deliver(data.draw(st.sampled_from(self.in_transit)))

    @precondition(lambda self: self.reference.numbers)
    @rule(data=st.data())
    def deliver_again(self, data):
        self.deliver(data.draw(st.sampled_from(sorted(self.reference.numbers))))

    @rule(takes_snapshot=st.booleans())
    def restart(self, takes_snapshot):
        if takes_snapshot:
            self.store.journal.save_snapshot(self.store.applier.version, pack(self.store.applier.dump()))
        self.runner.run(self.stop())
        self.runner.run(self.start())

    @invariant()
    def the_state_is_the_references(self):
        applier = self.store.applier
        reference = self.reference
        given = applier.scenario().given
        assert applier.version == len(reference.numbers)
        assert applier.present.outages() == [name for name in SWITCHED if not reference.value(name)]
        assert initial_outages(applier) == reference.initial_outages()
        powers_mw = [*given.units.output_mw, *given.loads.demand_mw[[1, 3]]]
        expected_mw = list(map(reference.value, POWERS))
        if any(map(reference.value, CIRCUITS)):
            assert powers_mw == expected_mw
        else:
            # Whatever the dark load reads, it counts once: by its demand or by what it last drew.
            assert powers_mw[:3] == expected_mw[:3]
            assert powers_mw[3] in ((0, given.loads.last_live_mw[3]) if initial_outages(applier) else (0,))
            assert given.loads.last_live_mw[3] >= 40
        assert not applier.present.doubts.disputed | applier.present.doubts.overtaken
        assert given.branches.rating_mw[2] == reference.value(RATING)

    @invariant()
    def a_flow_anchors_only_the_topology_that_it_was_measured_in(self):
        flows = self.store.applier.scenario().given.measured_flows
        reference = self.reference
        assert (flows is None) == (reference.value(FLOW) is None)
        if flows and not np.isnan(flows.flow_mw[1]):
            assert reference.may_use_flow()
            if max(map(reference.second, POWERS)) <= reference.second(FLOW):
                assert flows.flow_mw[1] == reference.value(FLOW)
        elif flows and self.is_in_order and len(self.sent) < INPUTS.lifetimes.flow_s:
            assert not reference.may_use_flow()

    @invariant()
    def a_gap_is_reported_only_while_an_event_is_missing(self):
        reference = self.reference
        newest = max(reference.numbers, default=NEVER)
        missing = {each for each in self.in_transit if reference.complete_number < each < newest}
        reported = {
            n for _, first, last, _ in self.store.applier.gaps.missing for n in range(first, last + 1)
        }
        # What was sent before the first event that the daemon saw is not known to be missing.
        first_seen = (
            json.loads(next(self.store.journal.events(0)).event)["sequence"] if reference.numbers else 0
        )
        assert {each for each in missing if each > first_seen} <= reported <= set(self.in_transit)


TestFeed = pytest.mark.slow(Feed.TestCase)
TestFeed.settings = settings(max_examples=25, stateful_step_count=30, derandomize=True, deadline=None)
