"""A small pypowsybl network whose station S has its switchgear, in one of several layouts.

Six lines lead from S to a ring of plain buses. S also has a load and a unit. Line 6 may end at a tee,
which has no breaker.
"""

import numpy as np

LINES = [f"L{number}" for number in range(1, 7)]
FEEDERS = [*LINES, "LOAD", "UNIT"]
LAYOUTS = "double busbar", "four sections", "spare busbar", "ring", "breaker and a half"


class _Yard:
    def __init__(self, network, level):
        self.network = network
        self.level = level
        self._nodes = iter(range(1000))
        network.create_voltage_levels(
            id=level, substation_id=f"at {level}", topology_kind="NODE_BREAKER", nominal_v=225.0
        )

    def node(self):
        return next(self._nodes)

    def busbar(self, name):
        self.network.create_busbar_sections(id=name, voltage_level_id=self.level, node=(node := self.node()))
        return node

    def switch(self, name, one, other=None, kind="DISCONNECTOR", is_open=False):
        other = self.node() if other is None else other
        self.network.create_switches(
            id=name, voltage_level_id=self.level, node1=one, node2=other, kind=kind, open=is_open
        )
        return other

    def breaker(self, name, one, other=None, is_open=False):
        """It lies between two disconnectors."""
        behind = self.switch(name, self.switch(f"{name}.A", one), kind="BREAKER", is_open=is_open)
        return self.switch(f"{name}.B", behind, other)

    def bay(self, feeder, busbars, chosen):
        node = self.node()
        for number, busbar in enumerate(busbars):
            self.switch(f"{feeder}.D{number + 1}", busbar, node, is_open=number != chosen)
        return self.switch(f"{feeder}.CB", node, kind="BREAKER")


def _feeder_nodes(yard, layout):
    first = yard.busbar("BB1")
    if layout == "ring":
        # The unit's corner is the one that the file calls a busbar.
        corners = [yard.breaker("CB0", first)]
        for number in range(1, len(FEEDERS)):
            corners.append(yard.breaker(f"CB{number}", corners[-1], first if number == 7 else None))
        return [yard.switch(f"{name}.D", node) for name, node in zip(FEEDERS, corners, strict=True)]
    second = yard.busbar("BB2")
    if layout == "breaker and a half":
        nodes = []
        for number in range(4):
            upper = yard.breaker(f"TOP{number}", first)
            lower = yard.breaker(f"MIDDLE{number}", upper)
            yard.breaker(f"BOTTOM{number}", lower, second)
            nodes += [upper, lower]
        return [yard.switch(f"{name}.D", node) for name, node in zip(FEEDERS, nodes, strict=True)]
    is_spare = layout == "spare busbar"
    yard.breaker("COUPLER", first, second, is_open=is_spare)
    halves = [(first, second)] * 2
    if layout == "four sections":
        halves[1] = yard.busbar("BB3"), yard.busbar("BB4")
        yard.switch("SECTION1", first, halves[1][0])
        yard.switch("SECTION2", second, halves[1][1])
    return [yard.bay(name, halves[n // 4], 0 if is_spare else n % 2) for n, name in enumerate(FEEDERS)]


def station(layout, tee=False):
    """The powers balance, so that no slack enters the DC flows. Every line's limit is 2,000 A."""
    import pypowsybl

    network = pypowsybl.network.create_empty()
    random = np.random.default_rng(0)
    network.create_substations(id=["at S", "at T", *(f"at V{line}" for line in LINES)])
    at = dict(zip(FEEDERS, _feeder_nodes(_Yard(network, "S"), layout), strict=True))
    holds = {"min_p": 0.0, "max_p": 900.0, "target_v": 230.0, "voltage_regulator_on": True}
    network.create_loads(id="LOAD", voltage_level_id="S", node=at["LOAD"], p0=90.0, q0=10.0)
    network.create_generators(id="UNIT", voltage_level_id="S", node=at["UNIT"], target_p=40.0, **holds)
    ends = {}
    for line, power_mw in zip(LINES, (400.0, -150.0, 200.0, -170.0, -130.0, -100.0), strict=True):
        level = f"V{line}"
        network.create_voltage_levels(
            id=level, substation_id=f"at {level}", topology_kind="BUS_BREAKER", nominal_v=225.0
        )
        network.create_buses(id=f"B{line}", voltage_level_id=level)
        ends[line] = place = {"voltage_level_id": level, "bus_id": f"B{line}"}
        if power_mw > 0:
            network.create_generators(id=f"G{line}", target_p=power_mw, **place, **holds)
        else:
            network.create_loads(id=f"D{line}", p0=-power_mw, q0=10.0, **place)

    def add_line(name, one, other):
        places = {
            key.replace("_id", f"{side}_id").replace("node", f"node{side}"): value
            for side, end in ((1, one), (2, other))
            for key, value in end.items()
        }
        network.create_lines(id=name, r=1.0, x=random.uniform(10, 40), b1=1e-4, b2=1e-4, g1=0, g2=0, **places)
        network.create_loading_limits(
            element_id=name, side="ONE", name="A", type="CURRENT", value=2000.0, acceptable_duration=-1
        )

    far_ends = dict(ends)
    if tee:
        yard = _Yard(network, "T")
        middle = yard.busbar("TEE")
        legs = [{"voltage_level_id": "T", "node": yard.switch(f"T{leg}", middle)} for leg in range(3)]
        far_ends["L6"] = legs[0]
        add_line("LEG5", legs[1], ends["L5"])
        add_line("LEG6", legs[2], ends["L6"])
    for line, following in zip(LINES, [*LINES[1:], LINES[0]], strict=True):
        add_line(line, {"voltage_level_id": "S", "node": at[line]}, far_ends[line])
        add_line(f"R{line}", ends[line], ends[following])
    return network
