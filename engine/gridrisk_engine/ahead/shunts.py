"""How capacitors and switched shunts follow the load: they are set to keep the voltages of the grid's file.

A case is saved with the banks of its own load, and at night those would drive the voltages up without bound.
So one power flow is solved with a source of Mvar in place of each bus's banks. A fixed capacitor may be
lowered by any amount, since a file without steps gives only the sum of a bus's banks. Fixed reactors stay.
"""

from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.network.elements import Grid, Units
from gridrisk_engine.network.regulation import regulated_buses
from gridrisk_engine.network.set_points import with_shunt_steps
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.settings import Settings

_LEAST_RANGE_MVAR = 0.01


class ShuntControl:
    """The shunts of a grid with all its nodes and switches, and the voltages that they keep."""

    def __init__(self, given: Grid, settings: Settings) -> None:
        self._settings = settings
        self._target_pu: Floats | None = None
        if given.ac is None or not settings.network.anchor:
            return
        self._banks = [bank for bank in given.ac.switched_shunts if bank.in_service]
        node = np.array([bank.bus for bank in self._banks], np.int64)
        ranges = [
            (each.steps_mvar[each.step], min(each.steps_mvar), max(each.steps_mvar)) for each in self._banks
        ]
        node_count = len(given.buses.ids)
        now_mvar, least_mvar, most_mvar = (
            sum_by_index(node, each.copy(), node_count) for each in np.array(ranges, float).reshape(-1, 3).T
        )
        self._fixed_mvar = np.maximum(given.ac.shunt_mva.imag - now_mvar, 0)
        self._down_mvar, self._up_mvar = self._fixed_mvar + now_mvar - least_mvar, most_mvar - now_mvar
        if (self._down_mvar + self._up_mvar > _LEAST_RANGE_MVAR).any():
            solution = self._solved(process_topology(given).grid)
            self._target_pu = np.abs(solution.voltage_pu) * ~solution.is_unsolved

    def set_for(self, grid: Grid) -> Grid:
        """Return another state of the same network with its shunts set. Without a solution they stay."""
        if self._target_pu is None or grid.ac is None:
            return grid
        buses = process_topology(grid).grid
        assert buses.ac
        count = len(buses.buses.ids)
        bus_of_node = buses.nodes.bus_of_node if buses.nodes else np.arange(count)
        is_used = bus_of_node >= 0
        down_mvar, up_mvar = (
            sum_by_index(bus_of_node[is_used], each[is_used], count) * self._target_pu**2
            for each in (self._down_mvar, self._up_mvar)
        )
        is_free = down_mvar + up_mvar > _LEAST_RANGE_MVAR
        regulates = buses.live_units & np.isfinite(buses.ac.voltage_pu)
        is_free[buses.units.bus[regulates]] = is_free[regulated_buses(buses, buses.ac)[regulates]] = False
        rows = np.flatnonzero(is_free)
        solution = self._solved(_with_sources(buses, rows, self._target_pu, -down_mvar, up_mvar))
        output_mvar = solution.output_mvar[len(buses.units.ids) :][: rows.size] * ~solution.is_unsolved[rows]
        room_mvar = np.where(output_mvar < 0, down_mvar[rows], up_mvar[rows])
        # The last entry is for the nodes without a bus.
        share = np.zeros(count + 1)
        share[rows] = (output_mvar / np.maximum(room_mvar, _LEAST_RANGE_MVAR)).clip(-1, 1)
        return self._moved(grid, share[bus_of_node])

    def _moved(self, grid: Grid, share: Floats) -> Grid:
        """Move the shunts of each node by this share of their room, which is negative for a move down."""
        assert grid.ac
        steps = {}
        for bank in self._banks:
            now_mvar, own = bank.steps_mvar[bank.step], share[bank.bus]
            room_mvar = max(bank.steps_mvar) - now_mvar if own > 0 else now_mvar - min(bank.steps_mvar)
            if abs(own * room_mvar) > _LEAST_RANGE_MVAR:
                steps[bank.id] = int(np.abs(np.array(bank.steps_mvar) - now_mvar - own * room_mvar).argmin())
        shunt_mva = grid.ac.shunt_mva + 1j * np.minimum(share, 0) * self._fixed_mvar
        return with_shunt_steps(replace(grid, ac=replace(grid.ac, shunt_mva=shunt_mva)), steps)

    def _solved(self, grid: Grid) -> AcSolution:
        return AcSystem(ModelLayout(grid, self._settings, TopologyCache(grid), ())).given.flow


def _with_sources(grid: Grid, rows: Ints, voltage_pu: Floats, min_mvar: Floats, max_mvar: Floats) -> Grid:
    """Return the grid with a compensator at each of these buses. The other arguments are by bus."""
    units, ac = grid.units, grid.ac
    assert ac
    zeros = np.zeros(rows.size)
    units = Units(
        ids=(*units.ids, *(grid.buses.ids[row] for row in rows)),
        in_service=np.append(units.in_service, zeros == 0),
        bus=np.append(units.bus, rows),
        output_mw=np.append(units.output_mw, zeros),
        min_mw=np.append(units.min_mw, zeros),
        max_mw=np.append(units.max_mw, zeros),
        external_grids=units.external_grids,
        compensators=(*units.compensators, *range(len(units.ids), len(units.ids) + rows.size)),
        converters=units.converters,
        without_slack=units.without_slack,
    )
    ac = replace(
        ac,
        output_mvar=np.append(ac.output_mvar, zeros),
        min_mvar=np.append(ac.min_mvar, min_mvar[rows]),
        max_mvar=np.append(ac.max_mvar, max_mvar[rows]),
        voltage_pu=np.append(ac.voltage_pu, voltage_pu[rows]),
        regulated_bus=None
        if ac.regulated_bus is None
        else np.append(ac.regulated_bus, np.full(rows.size, -1)),
        reactive_share=None if ac.reactive_share is None else np.append(ac.reactive_share, zeros + np.nan),
    )
    return replace(grid, units=units, ac=ac, parameters={})
