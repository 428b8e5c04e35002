"""Breaker reports and snapshots whose clocks disagree, against a simulated field that knows the truth."""

import json
import random
from contextlib import closing
from dataclasses import dataclass, field

import pytest

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.common.times import unix_time
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.feeds.point_map import MappedPoint, PointMap
from gridrisk_adapters.feeds.readings import readings_in
from gridrisk_adapters.feeds.translation import Translator
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Entry, Journal
from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_daemon.publishing.staleness import feed_degradations
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_shared.config.feed import Feed
from servers import event, outage
from states import ANCHORED, GRID, START_S, at, initial_outages, received, restarted
from support import RTS96

LINE = "branch:22"
LINES = LINE, "branch:23"
ENDS = "A", "B"
ROUTES = "switching", "state", "readings", "opcua"
SEEDS = 15
# Silence is another test's matter.
PATIENT = Feed(silence_s=1e12)


def reasons(applier):
    return feed_degradations(applier, PATIENT, 0)


def standing(applier):
    """Whether `LINE` is out, and whether results are degraded and stale on its account."""
    own = [each for each in reasons(applier) if LINE in each.reason]
    return LINE in applier.present.outages(), bool(own), any(each.makes_stale for each in own)


IN, OUT = (False, False, False), (True, False, False)
DISPUTED = True, True, True


def trip(second, **attributes):
    return outage(LINE, time=at(second), source="relay", **attributes)


def close(second, **attributes):
    return event("restoration", {"elements": [LINE]}, time=at(second), source="relay", **attributes)


def position(second, in_service, **attributes):
    return event("state", {"in_service": {LINE: in_service}}, time=at(second), source="scada", **attributes)


def snapshot(second, in_service=True, **data):
    data |= {"complete": True, "in_service": {} if in_service else {LINE: False}}
    return event("state", data, time=at(second), source="estimator")


def after(*documents):
    """The state after events that each arrive a second after the one before, or after their own time."""
    applier = EventApplier(ANCHORED)
    second = 0
    for document in documents:
        second = max(second, unix_time(document["time"]) - START_S) + 1
        received(applier, second, document)
        applier = restarted(applier)
    return applier


@pytest.mark.parametrize(
    ("documents", "expected"),
    [
        ([snapshot(10), trip(8)], DISPUTED),
        ([snapshot(10), position(8, False)], DISPUTED),
        ([position(10, True), position(8, False)], DISPUTED),
        ([snapshot(600), trip(8)], DISPUTED),
        ([snapshot(10, False), close(8)], DISPUTED),
        # The line is closed onto a fault.
        ([trip(1), close(10), trip(8)], DISPUTED),
        # The snapshot or the scan may be from before the trip.
        ([snapshot(0), trip(8), snapshot(10)], DISPUTED),
        ([position(0, True), trip(8), position(10, True)], DISPUTED),
        ([trip(8), snapshot(200, max_age_s=300)], DISPUTED),
        ([snapshot(10), trip(8), snapshot(20)], DISPUTED),
        # A later report settles it, either way.
        ([snapshot(10), trip(8), snapshot(20, False)], OUT),
        ([snapshot(10), trip(8), trip(12)], OUT),
        ([snapshot(10), trip(8), close(9)], IN),
        ([snapshot(10), trip(8), snapshot(80)], IN),
        ([position(10, True), position(8, False), position(12, False)], OUT),
        # Only the snapshots tell of the reclosure.
        ([trip(8), snapshot(10, False), snapshot(20)], IN),
        # Late, and known to be.
        ([trip(8), close(10), trip(8)], IN),
        ([close(10, sequence=2), trip(8, sequence=1)], IN),
        ([position(10, True, sequence=2), position(8, False, sequence=1)], IN),
        ([close(100), trip(8)], IN),
        ([trip(100), snapshot(8)], OUT),
        # Late by every sign, but a clock could be that far off.
        ([close(10), trip(8)], (False, True, False)),
        ([snapshot(10), trip(-30 * 3600)], (False, True, False)),
        ([trip(10), snapshot(8)], (True, True, False)),
        ([trip(10), snapshot(8), snapshot(20, False)], OUT),
    ],
)
def test_what_a_contradiction_comes_to(documents, expected):
    assert standing(after(*documents)) == expected


def test_a_snapshot_from_before_a_trip_is_the_state_that_the_trip_happens_in():
    flows = {"flow_mw": {"22": -180, "25": -300}}
    for documents in [snapshot(10, **flows), trip(8)], [trip(8), snapshot(10, **flows)]:
        applier = after(*documents)
        given = applier.scenario().given
        assert (initial_outages(applier), given.branches.in_service[21]) == ([LINE], True)
        assert given.measured_flows.flow_mw[24] == -300


def test_a_doubt_outlives_a_new_model():
    model = event("model", {"content": RTS96.read_text() + "\nmpc.branch(25, 6) = 321;"}, time=at(12))
    assert standing(after(snapshot(10), trip(8), model)) == DISPUTED
    assert standing(after(trip(8), model, snapshot(12))) == DISPUTED


class Memory(dict):
    def load(self):
        return json.loads(json.dumps(self))


@dataclass
class Field:
    """Two lines with a breaker at each end, what is sent about them, and the daemon that receives it."""

    rng: random.Random
    route: str
    skew_s: float
    applier: EventApplier = field(default_factory=lambda: EventApplier(ANCHORED))
    memory: Memory = field(default_factory=Memory)
    journal: list = field(default_factory=list)
    now: float = 1000.0

    def __post_init__(self):
        self.closed = {(line, end): True for line in LINES for end in ENDS}
        self.offsets_s = {}
        self.sent = []
        self.solved = None
        rows = [(f"{line}/{end}", line) for line, end in self.closed]
        points = [
            MappedPoint(*row, "in_service", 1, 1, "", frozenset(), number)
            for number, row in enumerate(rows, 1)
        ]
        self.point_map = PointMap(None, tuple(points), 0)
        self.restart()

    def restart(self):
        self.applier = restarted(self.applier)
        self.translator = Translator(
            self.point_map, GRID, self.applier.model.names, BreakerPositions(self.memory)
        )

    def truth(self):
        return [line for line in LINES if not all(self.closed[line, end] for end in ENDS)]

    def stamp(self, clock):
        """Each clock is off by an amount of its own, which jumps now and then."""
        if clock not in self.offsets_s or self.rng.random() < 0.3:
            self.offsets_s[clock] = self.rng.uniform(-self.skew_s, self.skew_s)
        return round(self.now + self.offsets_s[clock], 3)

    def report(self, breaker):
        line, end = breaker
        in_service = line not in self.truth()
        second = self.stamp(breaker)
        if self.route == "switching":
            kind = "restoration" if in_service else "outage"
            self.send(event(kind, {"elements": [line]}, time=at(second), source="relay"))
        elif self.route == "state":
            self.send(event("state", {"in_service": {line: in_service}}, time=at(second), source="scada"))
        else:
            self.send(f"{line}/{end},{int(self.closed[breaker])},{START_S + second}")

    def solve(self):
        data = {"complete": True, "in_service": dict.fromkeys(self.truth(), False)}
        self.solved = event("state", data, time=at(self.stamp("estimator")), source="estimator")

    def export(self):
        self.send(self.solved)
        self.solved = None

    def send(self, message):
        self.sent.append(message)
        self.deliver(message)

    def deliver(self, message):
        if isinstance(message, str):
            readings = readings_in(Message(message.encode()))
            (translated,) = self.translator.translate(readings, 0, is_in_order=self.route == "opcua").events
            message = json.loads(translated.text)
        if all(message["id"] != entry.id for entry in self.journal):
            received(self.applier, self.now, message)
            entry = message["source"], message["id"], START_S + self.now, "test", json.dumps(message)
            self.journal.append(Entry(self.applier.version, *entry))

    def step(self, is_export_slow):
        self.now += self.rng.choice([0.1, 1, 1, 4])
        breaker = self.rng.choice(list(self.closed))
        action = self.rng.choice(["switch", "switch", "scan", "solve", "export", "repeat"])
        if action == "switch":
            before = self.truth()
            self.closed[breaker] ^= True
            if self.truth() != before or self.route in ("readings", "opcua"):
                self.report(breaker)
        elif action == "scan" and self.route != "switching":
            self.report(breaker)
        elif action == "solve" and not self.solved:
            self.solve()
            if not is_export_slow:
                self.export()
        elif action == "export" and self.solved:
            self.export()
        elif action == "repeat" and self.sent and self.route != "opcua":
            self.deliver(self.rng.choice(self.sent))

    def settle(self):
        """After a quiet time, everything is reported once more."""
        self.now += 150
        self.solve()
        self.export()
        for breaker in self.closed if self.route == "readings" else ():
            self.now += 0.1
            self.report(breaker)
        self.now += 150
        self.solve()
        self.export()

    def in_doubt(self):
        return {line for line in LINES if any(line in each.reason for each in reasons(self.applier))}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_with_skewed_clocks_the_state_is_the_true_one_or_is_said_to_be_in_doubt(route):
    steps = doubted = 0
    for seed in range(SEEDS):
        rng = random.Random(seed)
        grid = Field(rng, route, skew_s=rng.choice([0.5, 3, 25]))
        for _ in range(40):
            grid.step(is_export_slow=True)
            if rng.random() < 0.03:
                grid.restart()
            wrong = set(grid.applier.present.outages()) ^ set(grid.truth())
            assert wrong <= grid.in_doubt(), (seed, grid.sent)
            steps += len(LINES)
            doubted += len(grid.in_doubt())
        grid.settle()
        assert (grid.applier.present.outages(), reasons(grid.applier)) == (grid.truth(), []), seed
    assert 0 < doubted < steps / 3


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_with_honest_clocks_the_state_is_the_true_one_and_never_in_doubt(route):
    for seed in range(SEEDS):
        grid = Field(random.Random(seed), route, skew_s=0)
        for _ in range(40):
            grid.step(is_export_slow=False)
            assert (grid.applier.present.outages(), reasons(grid.applier)) == (grid.truth(), []), seed


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_honest_snapshots_that_come_late_leave_the_true_state_and_its_plans(route):
    for seed in range(SEEDS):
        grid = Field(random.Random(seed), route, skew_s=0)
        for _ in range(40):
            grid.step(is_export_slow=True)
            assert grid.applier.present.outages() == grid.truth(), seed
            assert not any(each.makes_stale for each in reasons(grid.applier)), seed


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_the_journal_gives_the_same_state_and_doubts_at_every_version(route, tmp_path):
    grid = Field(random.Random(1), route, skew_s=5)
    dumps = {}
    for _ in range(40):
        grid.step(is_export_slow=True)
        dumps[grid.applier.version] = pack(grid.applier.dump()), reasons(grid.applier)
    with closing(Database(tmp_path)) as database:
        journal = Journal(database, "rts96")
        journal.claim("network")
        with journal.appending(None) as append:
            assert all(map(append, grid.journal))
        middle = sorted(dumps)[len(dumps) // 2]
        journal.save_snapshot(middle, dumps[middle][0])
        for version, (content, expected) in dumps.items():
            replayed = EventApplier.replayed(ANCHORED, journal, version)
            assert (unpack(pack(replayed.dump())), reasons(replayed)) == (unpack(content), expected)
    assert any(expected for _, expected in dumps.values())
