"""A grid's state in AC, under the default settings."""

from typing import NamedTuple

from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.settings import Settings


class Solved(NamedTuple):
    """By ID: each branch's loading in per cent and its Mvar, and each bus's voltage."""

    percent: dict
    mvar: dict
    voltage_pu: dict


def solved(grid, *outages):
    elements = Names(grid).outages(outages)
    model = SystemModel(grid, Settings(), outages=elements)
    flows = model.present_flows(model.events_of(elements))
    assert flows.has_solution
    return Solved(
        dict(zip(grid.branches.ids, 100 * flows.loading, strict=True)),
        dict(zip(grid.branches.ids, flows.flow_mvar, strict=True)),
        dict(zip(grid.buses.ids, flows.voltage_pu, strict=True)),
    )
