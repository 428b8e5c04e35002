"""Which buses make up a substation, and where a substation is drawn."""

from dataclasses import replace

import numpy as np

from gridrisk_engine.network.layout import layout
from gridrisk_engine.network.substations import Substations
from support import make_grid


def chain(switches=(), **buses):
    """Five buses in a row. Branch n joins bus n to the next."""
    grid = make_grid([0] * 5, [], [(bus, bus + 1, 0.1, 0) for bus in range(4)])
    return replace(
        grid, buses=replace(grid.buses, **buses), branches=replace(grid.branches, switches=switches)
    )


def test_without_names_or_switches_each_bus_stands_alone_under_its_own_name():
    substations = Substations(chain())
    assert substations.of_bus.tolist() == [0, 1, 2, 3, 4]
    assert substations.names()[1] == ("bus:2", "bus 2")


def test_a_bus_without_a_name_goes_with_its_switches_but_two_named_substations_stay_apart():
    substations = Substations(chain((0, 1, 3), substations=("A", "B", "", "", ""), auxiliary=(3,)))
    assert substations.of_bus.tolist() == [0, 1, 1, 2, 2]
    assert substations.names() == [
        ("substation:A", "A"),
        ("substation:B", "B"),
        ("substation:bus:5", "bus 5"),
    ]


def test_voltage_levels_come_highest_first_and_a_star_point_is_none():
    kv = np.array([63, 63, np.nan, 400, 225])
    levels = "low", "low", "", "high", "middle"
    substations = Substations(
        chain(substations=("A",) * 5, voltage_levels=levels, nominal_kv=kv, auxiliary=(2,))
    )
    assert [each.tolist() for each in substations.voltage_levels(0)] == [[3], [4], [0, 1]]


def test_a_substation_stands_where_any_of_its_buses_does():
    position = np.array([[np.nan, np.nan], [1, 2], [3, 4], [3, 4], [5, 6]])
    grid = chain(substations=("A", "A", "B", "B", "C"), position=position)
    assert layout(grid, Substations(grid)).tolist() == [[1, 2], [3, 4], [5, 6]]
