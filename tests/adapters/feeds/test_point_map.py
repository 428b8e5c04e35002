"""The point map's reader, its command, and the translation of readings."""

import csv
import json
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridrisk import InputError, read_grid
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.feeds.point_map import read_point_map
from gridrisk_adapters.feeds.readings import MAX_READINGS, readings_in
from gridrisk_adapters.feeds.translation import Translator
from gridrisk_engine.network.names import Names
from servers import outage
from support import ROOT, RTS96

EXAMPLE = ROOT / "config" / "rts96-points.csv"
GRID = read_grid(RTS96)
NAMES = Names(GRID)
HEADER = "tag,element,quantity,scale,sign,end,good\n"
ARRIVED_S = 1_700_000_000.0


class Memory(dict):
    def load(self):
        return json.loads(json.dumps(self))


def translator(memory=None):
    positions = BreakerPositions(Memory() if memory is None else memory)
    return Translator(read_point_map(EXAMPLE), GRID, NAMES, positions)


def translated(text, using=None):
    return (using or translator()).translate(readings_in(Message(text.encode())), ARRIVED_S).events


def data_of(text):
    (event,) = translated(text)
    assert not isinstance(event, Refused), event
    return json.loads(event.text)["data"]


@pytest.mark.parametrize(
    "text",
    [
        '{"tag": "ABEL.LOAD.KW", "value": 108500, "time": "2023-11-14T22:13:20Z", "quality": "good"}',
        '[{"Tag": "ABEL.LOAD.KW", "Value": "1.085e5", "Timestamp": 1700000000000}]',
        "ABEL.LOAD.KW, 108500, 2023-11-14 23:13:20+01:00, GoodLocalOverride\r\n",
        "\ufeffvalue,tag,time\n108500,ABEL.LOAD.KW,1700000000\n",
        "ABEL.LOAD.KW,108500",
    ],
)
def test_every_form_of_a_reading_makes_the_same_event(text):
    (event,) = translated(text)
    assert (event.time_s, event.data.demand_mw["load:101"].value) == (ARRIVED_S, pytest.approx(108.5))
    assert event.id == translated("ABEL.LOAD.KW,108500")[0].id


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("ARNE.G1.MW,-120,,192", {"generation_mw": {"gen:12": 120}}),
        ("ARNE.G1.MW,-120,,24", {"generation_mw": {"gen:12": {"validity": "INVALID"}}}),
        ("L22.MW,5,,Uncertain", {"flow_mw": {"branch:22": {"value": 5, "validity": "QUESTIONABLE"}}}),
        ("L22.MW,#ERR,,BadSensorFailure", {"flow_mw": {"branch:22": {"validity": "INVALID"}}}),
        ("L22.CB.112,0,,UncertainInitialValue", {"in_service": {"branch:22": {"validity": "INVALID"}}}),
        ("L22.MW,0,,Uncertain_LastUsableValue", {"flow_mw": {"branch:22": {"validity": "INVALID"}}}),
        (
            "L22.CB.112,0\nL22.CB.123A,3",
            {"in_service": {"branch:22": {"value": False, "validity": "QUESTIONABLE"}}},
        ),
        ("L22.MW,NaN", {"flow_mw": {"branch:22": {"validity": "INVALID"}}}),
        ("L22.CB.112,0", {"in_service": {"branch:22": False}}),
        ("L22.CB.112,0,,bad", {"in_service": {"branch:22": {"validity": "INVALID"}}}),
        ("L22.CB.123A,3", {"in_service": {"branch:22": {"validity": "INVALID"}}}),
        ("L22.CB.123A,1", {"in_service": {"branch:22": True}}),
        ("L22.CB.123A,1.0\nL22.CB.123B,Open", {"in_service": {"branch:22": False}}),
    ],
)
def test_signs_qualities_and_breakers(text, data):
    assert data_of(text) == data


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("L22.MW,high", "tag 'L22.MW': value: 'high' is not a number"),
        ("L22.MW,1e300", "flow_mw"),
        ("L22.MW,1,2030-01-01T00:00", "has no time zone"),
        ("L22.MW,1,-5", "is not a Unix time"),
        ("L22.MW,1,nan", "is not a Unix time"),
        ("L22.MW,1,,0", "needs the column good"),
        ("L22.MW,1,,fine", "quality: 'fine' is not one of"),
        ("L22.MW,1,5,1700000000,good", "reading 1: should be"),
        ("L22.CB.112,2", "value: '2' is not one of"),
        ("L22.MW", "reading 1: should be"),
    ],
)
def test_a_bad_reading_is_refused_alone(line, cause):
    good, refused = translated(f"{line}\nABEL.LOAD.KW,1000")
    assert list(good.data.demand_mw) == ["load:101"]
    assert cause in str(refused)


def test_a_quality_under_another_name_does_not_pass_for_good():
    (refused,) = translated('{"tag": "L22.MW", "value": 0, "time": 1, "status": "bad"}')
    assert "has no quality, but the field 'status'" in str(refused)


def test_events_are_left_alone_and_too_many_readings_are_refused():
    assert readings_in(Message(json.dumps(outage("branch:1", tag="x")).encode())) is None
    assert readings_in(Message(b'{"tag": "x"}', {"specversion": "1.0"})) is None
    (refused,) = translated("a,1\n" * (MAX_READINGS + 1))
    assert "limit" in str(refused)


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.sampled_from(["1", "bad", "open"]),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=2,
)


@given(st.sampled_from(["L22.MW", "L22.CB.123A", "ARNE.G1.MW"]), JSON, JSON, JSON)
def test_any_reading_is_taken_or_refused_and_never_blocks_its_feed(tag, value, time, quality):
    reading = {"tag": tag, "value": value, "time": time, "quality": quality}
    assert len(translated(json.dumps(reading))) == 1


TAGS = "L22.CB.112", "L22.CB.123A", "L22.CB.123B"


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(TAGS), st.booleans()), min_size=1, max_size=8), st.data())
def test_breakers_give_the_right_status_in_any_order_repeated_and_across_restarts(moves, data):
    lines = [
        f"{tag},{'closed' if closed else 'open'},{ARRIVED_S + n}" for n, (tag, closed) in enumerate(moves)
    ]
    repeats = data.draw(st.lists(st.sampled_from(lines), max_size=4))
    memory = Memory()
    seen = set()
    newest_s = 0
    for line in data.draw(st.permutations(lines + repeats)):
        # As the journal and the state do: a known id is dropped, and the newest time wins.
        (event,) = translated(line, translator(memory))
        if event.id not in seen and event.time_s >= newest_s:
            newest_s = event.time_s
            in_service = event.data.in_service["branch:22"].value
        seen.add(event.id)
    single, one, other = (dict(moves).get(tag, True) for tag in TAGS)
    assert in_service == (single and (one or other))
    assert len(seen) == len(lines)


def statuses(*lines):
    """The status of line 22 after each message, with a restart before each."""
    memory = Memory()
    events = [translated(line, translator(memory))[0] for line in lines]
    found = [event.data.in_service["branch:22"] for event in events]
    return [
        "disputed" if each.disputed else each.value if each.validity == "GOOD" else "unsure" for each in found
    ]


def test_a_trip_that_is_stamped_before_its_tags_last_report_is_disputed_until_that_tag_speaks():
    lines = "L22.CB.112,1,10", "L22.CB.112,0,8", "L22.CB.123A,2,11", "L22.CB.112,1,10", "L22.CB.112,0,12"
    assert statuses(*lines) == [True, "disputed", "disputed", "disputed", False]


def test_a_dispute_over_a_parallel_breaker_counts_once_the_other_opens():
    assert statuses("L22.CB.123A,2,10", "L22.CB.123A,1,8", "L22.CB.123B,1,11") == [True, True, "disputed"]


def test_a_late_duplicate_disputes_nothing():
    assert statuses("L22.CB.112,0,8", "L22.CB.112,1,10", "L22.CB.112,0,8") == [False, True, True]


def test_a_breaker_that_speaks_does_not_hide_one_that_is_stuck():
    lines = "L22.CB.123A,2,1", "L22.CB.123A,3,2", "L22.CB.112,1,3", "L22.CB.123A,2,4", "L22.CB.123A,3,2"
    assert statuses(*lines) == [True, "unsure", "unsure", True, True]


def test_positions_that_the_last_release_stored_are_read():
    using = translator(Memory({"L22.CB.123A": [False, 5.0, 0]}))
    assert translated("L22.CB.123B,1,6", using)[0].data.in_service["branch:22"].value is False


def test_a_failed_reclosure_within_one_time_stamp_is_no_duplicate():
    using = translator()
    events = [translated(f"L22.CB.112,{value},{ARRIVED_S}", using)[0] for value in (0, 1, 0, 0)]
    assert len({event.id for event in events}) == 3
    assert events[2].id == events[3].id


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "a,gen:1,mw", "line 2: quantity: 'mw' is not one of"),
        (HEADER + "a,gen:1,generation_mw,NaN", "line 2: scale:"),
        (HEADER + "a,gen:1,generation_mw,0", "line 2: scale:"),
        (HEADER + "a,gen:1,generation_mw,1,0", "line 2: sign:"),
        (HEADER + "a,gen:1,in_service,2", "a position has none"),
        (HEADER + "a,branch:1,flow_mw,1,1,to", "only a breaker has one"),
        (HEADER + "a,gen:1,generation_mw,1,1,,ok", "line 2: good:"),
        (
            HEADER + "a,gen:999,generation_mw",
            "line 2: generation_mw is a quantity of a gen, and 'gen:999' is not",
        ),
        (HEADER + "a,load:101,in_service", "cannot be switched"),
        (
            HEADER + "a,101,demand_mw\nb,load:101,demand_mw",
            "line 3: demand_mw of 'load:101' is on line 2 too",
        ),
        (HEADER + "a,gen:1,in_service\na,gen:2,in_service,,-1", "another quantity or sign on line 2"),
        (HEADER + ",gen:1,generation_mw", "no row has a tag"),
        ("tag,element,quantity,scaling\na,1,flow_mw,2", "did you mean scale?"),
        ("tag,element,quantity,scale factor\na,1,flow_mw,2", "did you mean scale?"),
        ("tag,element\na,gen:1", "the column quantity is missing"),
    ],
)
def test_a_fault_in_a_map_names_its_line_and_cause(tmp_path, text, cause):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(InputError, match=r"map\.csv") as error:
        read_point_map(tmp_path / "map.csv").check(GRID)
    assert cause in str(error.value)


def test_a_map_from_a_european_spreadsheet_reads_the_same(tmp_path):
    with closing(EXAMPLE.open()) as source, (tmp_path / "map.csv").open("w", encoding="utf-16") as saved:
        rows = [[cell.replace("0.001", "0,001") for cell in row] for row in csv.reader(source)]
        csv.writer(saved, delimiter=";").writerows(rows)
    assert read_point_map(tmp_path / "map.csv").points == read_point_map(EXAMPLE).points


def test_a_template_that_is_filled_in_covers_the_grid(tmp_path, capsys):
    from gridrisk._cli.points import points

    path = tmp_path / "map.csv"
    points(RTS96, template=path)
    header, _, *rows = path.read_text().splitlines()
    path.write_text("\n".join([header, *(f"tag{number}{row}" for number, row in enumerate(rows))]))
    with pytest.raises(InputError, match="exists already"):
        points(RTS96, template=path)
    capsys.readouterr()
    points(RTS96, check=path, as_json=True)
    coverage = json.loads(capsys.readouterr().out)
    assert coverage["unmapped"] == {"in_service": ["gen:1"]}
    assert (coverage["tags"], coverage["mapped"]["flow_mw"]) == (len(rows), len(GRID.branches.ids))
