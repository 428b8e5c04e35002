"""From a Grid2Op observation to a grid with measured flows."""

from os import PathLike
from typing import Any

import numpy as np

from gridrisk_adapters.formats.grid2op.controls import controls_of
from gridrisk_adapters.formats.grid2op.network import EnvironmentGrid, network_of
from gridrisk_adapters.formats.reading import Inventory, Reading, Solution
from gridrisk_engine.arrays import Complexes, Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import AcData, Branches, Buses, Grid, Loads, MeasuredFlows, Units
from gridrisk_engine.network.validation import MAX_MW

# Grid2Op has no limits on voltage. This band only keeps plans away from a collapse.
_BAND_PU = 0.8, 1.2


def read_observation(observation: Any, network: str | PathLike[str] | None, place: str) -> Reading:
    """Read the state that an environment's `reset` or `step` returned. `network` is its folder or file."""
    if not hasattr(observation, "topo_vect"):
        raise InputError(f"{place}: give an observation, such as `env.get_obs()`, and not another object")
    if network is None:
        raise InputError(f"{place}: holds no impedances: give `network=env.get_path_env()` too")
    if not observation.line_status.any():
        raise InputError(f"{place}: has no line in service, as at the end of a lost episode")
    return _ObservationReader(observation, network_of(observation, network)).reading()


def storage_limits_mw(observation: Any) -> tuple[Floats, Floats]:
    """Return by storage unit the most that it can draw, and give, for the whole of the next step."""
    hours = float(observation.delta_time) / 60
    room_mwh = (
        observation.storage_Emax - observation.storage_charge
    ) / observation.storage_charging_efficiency
    left_mwh = (
        observation.storage_charge - observation.storage_Emin
    ) * observation.storage_discharging_efficiency
    return (
        np.clip(room_mwh / hours, 0, observation.storage_max_p_absorb).astype(float),
        np.clip(left_mwh / hours, 0, observation.storage_max_p_prod).astype(float),
    )


class _ObservationReader:
    """Bus n is the first busbar of substation n. Each other busbar in use is a bus behind an open coupler."""

    def __init__(self, observation: Any, network: EnvironmentGrid) -> None:
        self._observation = observation
        self._network = network.grid
        self._bus_kv = network.nominal_kv
        count = observation.n_sub
        substation = np.repeat(np.arange(count), observation.sub_info)
        busbar = np.maximum(observation.topo_vect, 1)
        numbers = np.union1d(np.arange(count), (busbar - 1) * count + substation)
        self._bus_at = np.searchsorted(numbers, (busbar - 1) * count + substation)
        """The bus of each position in `topo_vect`. What is disconnected counts as on the first busbar."""
        self._substation = numbers % count
        self._other_busbars = np.arange(count, numbers.size)
        self._bus_ids = tuple(
            str(number) if number < count else f"{number % count}_busbar{number // count + 1}"
            for number in numbers.tolist()
        )

    def reading(self) -> Reading:
        observation = self._observation
        position = self._network.buses.position
        branches = self._branches()
        substations = tuple(map(str, observation.name_sub[self._substation]))
        from_mva = self._with_couplers(_complex(observation.p_or, observation.q_or), 0)
        grid = Grid(
            Buses(
                self._bus_ids,
                np.ones(len(self._bus_ids), bool),
                position=None if position is None else position[self._substation],
                nominal_kv=self._bus_kv[self._substation],
                substations=substations,
                voltage_levels=substations,
            ),
            self._loads(),
            self._units(),
            branches,
            parameters={("gen", "ramp_mw_per_min"): self._ramp_mw_per_min()},
            ac=self._ac_data(),
            controls=controls_of(observation, branches),
            measured_flows=MeasuredFlows(from_mva.real.copy(), from_mva.imag.copy()),
        )
        inventory = Inventory()
        inventory.count("line", observation.n_line, len(branches.ids) - len(branches.switches))
        inventory.count("gen or storage", observation.n_gen + observation.n_storage, len(grid.units.ids))
        inventory.count("load", observation.n_load, len(grid.loads.ids))
        to_mw = self._with_couplers(observation.p_ex.astype(float), 0)
        return Reading(grid, inventory, Solution(from_mva=from_mva, to_mw=to_mw))

    def _with_couplers(self, by_line: Any, value: Any) -> Any:
        """Return an array by branch from one by line, with this value for each coupler."""
        return np.append(by_line, np.full(self._other_busbars.size, value, by_line.dtype))

    def _branches(self) -> Branches:
        observation = self._observation
        lines = self._network.branches
        from_kv = self._bus_kv[observation.line_or_to_subid]
        rating_mw = 3**0.5 * from_kv * observation.thermal_limit / 1000
        couplers = tuple(f"coupler_{self._bus_ids[bus]}" for bus in self._other_busbars)
        coupler_rows = tuple(range(observation.n_line, observation.n_line + len(couplers)))
        return Branches(
            ids=(*map(str, observation.name_line), *couplers),
            in_service=self._with_couplers(observation.line_status, False),
            from_bus=np.append(
                self._bus_at[observation.line_or_pos_topo_vect], self._substation[self._other_busbars]
            ),
            to_bus=np.append(self._bus_at[observation.line_ex_pos_topo_vect], self._other_busbars),
            reactance=self._with_couplers(lines.reactance, 0),
            shift_rad=self._with_couplers(lines.shift_rad, 0),
            rating_mw=self._with_couplers(rating_mw, np.inf),
            other_ratings_mw=dict.fromkeys("BC", self._with_couplers(rating_mw, np.inf)),
            transformers=lines.transformers,
            switches=coupler_rows,
            breakers=coupler_rows,
            current_limited=tuple(range(observation.n_line)),
            limited_at_from_end=tuple(range(observation.n_line)),
        )

    def _loads(self) -> Loads:
        observation = self._observation
        return Loads(
            ids=tuple(map(str, observation.name_load)),
            bus=self._bus_at[observation.load_pos_topo_vect],
            demand_mw=observation.load_p.astype(float),
        )

    def _units(self) -> Units:
        """A unit that cannot be re-dispatched gives no more than it does now. Storage follows the units."""
        observation = self._observation
        output_mw = observation.gen_p.astype(float)
        is_dispatchable = observation.gen_redispatchable
        positions = np.append(observation.gen_pos_topo_vect, observation.storage_pos_topo_vect).astype(int)
        drawn_mw = observation.storage_power.astype(float)
        most_drawn_mw, most_given_mw = storage_limits_mw(observation)
        min_mw = np.append(np.where(is_dispatchable, observation.gen_pmin, 0.0), -most_drawn_mw)
        max_mw = np.append(np.where(is_dispatchable, observation.gen_pmax, output_mw), most_given_mw)
        output_mw = np.append(output_mw, -drawn_mw)
        return Units(
            ids=tuple(map(str, (*observation.name_gen, *observation.name_storage))),
            in_service=observation.topo_vect[positions] > 0,
            bus=self._bus_at[positions],
            output_mw=output_mw,
            min_mw=np.minimum(min_mw, output_mw),
            max_mw=np.maximum(max_mw, output_mw),
            without_slack=tuple(range(observation.n_gen, positions.size)),
            kinds=("",) * observation.n_gen + ("storage",) * observation.n_storage,
        )

    def _ramp_mw_per_min(self) -> Floats:
        """Wind and solar units can be curtailed fully in one step, and storage can reverse."""
        observation = self._observation
        ramp_mw = np.minimum(observation.gen_max_ramp_up, observation.gen_max_ramp_down)
        step_mw: Floats = np.select(
            [observation.gen_redispatchable, observation.gen_renewable], [ramp_mw, observation.gen_pmax]
        )
        step_mw = np.append(step_mw, observation.storage_max_p_prod + observation.storage_max_p_absorb)
        ramp_mw_per_min: Floats = step_mw.astype(float) / float(observation.delta_time)
        return ramp_mw_per_min

    def _ac_data(self) -> AcData:
        """Grid2Op's units hold their voltage whatever reactive power that takes."""
        observation = self._observation
        ac = self._network.ac
        assert ac is not None
        bus_count = len(self._bus_ids)
        of_storage = np.zeros(observation.n_storage)
        no_limit_mvar = np.append(np.full(observation.n_gen, MAX_MW), of_storage)
        unit_pu = np.append(observation.gen_v / self._bus_kv[observation.gen_to_subid], of_storage)
        return AcData(
            shunt_mva=self._shunts_mva(),
            shunt_in_demand_mw=np.zeros(bus_count),
            min_pu=np.full(bus_count, _BAND_PU[0]),
            max_pu=np.full(bus_count, _BAND_PU[1]),
            start_pu=self._voltages_pu(),
            demand_mvar=observation.load_q.astype(float),
            output_mvar=np.append(observation.gen_q, of_storage),
            min_mvar=-no_limit_mvar,
            max_mvar=no_limit_mvar,
            voltage_pu=np.where(unit_pu > 0, unit_pu, np.nan),
            impedance_pu=self._with_couplers(ac.impedance_pu, 0),
            tap=self._with_couplers(ac.tap, 1),
            from_shunt_pu=self._with_couplers(ac.from_shunt_pu, 0),
            to_shunt_pu=self._with_couplers(ac.to_shunt_pu, 0),
        )

    def _shunts_mva(self) -> Complexes:
        """Return each bus's shunt at 1 p.u., from the power that it draws at the observed voltage."""
        observation = self._observation
        shunt_mva = np.zeros(len(self._bus_ids), complex)
        if not observation.shunts_data_available:
            return shunt_mva
        drawn_mva = _complex(observation._shunt_p, observation._shunt_q)
        for row, substation in enumerate(observation.shunt_to_subid):
            busbar = observation._shunt_bus[row]
            voltage_pu = observation._shunt_v[row] / self._bus_kv[substation]
            if busbar > 0 and voltage_pu > 0:
                bus = substation if busbar == 1 else self._bus_ids.index(f"{substation}_busbar{busbar}")
                shunt_mva[bus] += drawn_mva[row].conjugate() / voltage_pu**2
        return shunt_mva

    def _voltages_pu(self) -> Complexes:
        observation = self._observation
        voltage_pu = np.ones(len(self._bus_ids), complex)
        is_live = observation.line_status
        for positions, kv, degrees in (
            (observation.line_or_pos_topo_vect, observation.v_or, observation.theta_or),
            (observation.line_ex_pos_topo_vect, observation.v_ex, observation.theta_ex),
        ):
            bus = self._bus_at[positions[is_live]]
            magnitude_pu = kv[is_live] / self._bus_kv[self._substation[bus]]
            voltage_pu[bus] = magnitude_pu * np.exp(1j * np.radians(degrees[is_live]))
        return voltage_pu


def _complex(real: Floats, imaginary: Floats) -> Complexes:
    values: Complexes = real.astype(complex) + 1j * imaginary
    return values
