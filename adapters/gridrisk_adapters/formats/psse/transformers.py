"""PSS/E's transformers.

A winding is an ideal transformer of ratio t and angle ANG at its bus. The impedance z lies between the two
windings, so a transformer is z t₂² behind the ratio t₁ / t₂. Three windings meet at a star point, with
z₁ = (z₁₂ + z₃₁ − z₂₃) / 2 and so on.
"""

import cmath
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from gridrisk_adapters.formats.builder import HELD_SHIFTER, Builder, tapped
from gridrisk_adapters.formats.parts import Branch
from gridrisk_adapters.formats.psse.buses import BusTable, EquipmentEnd
from gridrisk_adapters.formats.psse.ratings import Ratings
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_adapters.formats.steps import MOST_STEPS, BranchParameters, tap_changer
from gridrisk_engine.network.controls import PhaseShifter
from gridrisk_engine.network.elements import BASE_MVA, Element

_BUS_FIELDS = "ibus", "jbus", "kbus"
_PAIRS = "1_2", "2_3", "3_1"
_CODES = range(1, 4)
_RATIO_IN_BUS_PU, _RATIO_IN_KV, _RATIO_IN_WINDING_PU = _CODES
_IMPEDANCE_ON_SYSTEM_BASE, IMPEDANCE_ON_OWN_BASE, _IMPEDANCE_AS_LOAD_LOSS = _CODES
_MAGNETISING_ON_SYSTEM_BASE = 1
VOLTAGE_CONTROL = 1
PHASE_SHIFT_CONTROL = 3
_ASYMMETRIC_PHASE_SHIFT_CONTROL = 5
_PHASE_SHIFT_CONTROLS = PHASE_SHIFT_CONTROL, _ASYMMETRIC_PHASE_SHIFT_CONTROL
_STATUSES = range(5)
# The status that takes only this winding out of service.
_STATUS_WITHOUT = {1: 4, 2: 2, 3: 3}
_WATTS_A_MW = 1e6
_USUAL_TAP_COUNT = 33


class TransformerReader:
    """Adds a case's transformers to a builder."""

    def __init__(self, case: Case, builder: Builder, buses: BusTable) -> None:
        self._case = case
        self._base_mva = case.base_mva
        self._builder = builder
        self._buses = buses
        self._ratings = Ratings(case)
        self._corrections: dict[int, list[tuple[float, complex]]] = defaultdict(list)
        for point in case.tables["impcor"]:
            if factor := point.pair("refact", "imfact"):
                self._corrections[point.integer("itable", None)].append((point.number("tap"), factor))
            builder.inventory.read["impcor"] += 1

    def add_all(self) -> None:
        """Add the transformers of two windings, and then those of three."""
        for record in sorted(self._case.tables["transformer"], key=lambda each: each.integer("kbus") != 0):
            fields = _BUS_FIELDS if record.integer("kbus") else _BUS_FIELDS[:2]
            circuit = record.text("ckt", "1")
            ends = [
                self._buses.connect(
                    record, field, "2", circuit, tuple(each for each in fields if each != field)
                )
                for field in fields
            ]
            name = self._builder.unique_id(
                "branch", f"T-{'-'.join(str(end.number) for end in ends)}-{circuit}"
            )
            if len(ends) == len(_BUS_FIELDS):
                self._add_three_windings(record, name, ends)
            else:
                self._add_two_windings(record, name, ends)
            self._builder.inventory.read["transformer"] += 1

    def _add_two_windings(self, record: Record, name: str, ends: list[EquipmentEnd]) -> None:
        in_service = record.code("stat", 1, _STATUSES) != 0 or any(end.is_switched_off for end in ends)
        branch = Branch(name, record.text("name"), ends[0].row, ends[1].row, in_service, "transformer")
        self._add_winding(record, 1, branch, ends)

    def _add_three_windings(self, record: Record, name: str, ends: list[EquipmentEnd]) -> None:
        builder = self._builder
        star = builder.add_beside(ends[0].row, f"{name}_star", record.text("name"))
        status = record.code("stat", 1, _STATUSES)
        is_held_by_switches = sum(end.is_switched_off for end in ends) >= 2
        windings = []
        for winding, end in enumerate(ends, 1):
            in_service = (
                status not in (0, _STATUS_WITHOUT[winding]) or end.is_switched_off or is_held_by_switches
            )
            label = record.text("name").strip() and f"{record.text('name').strip()} winding {winding}"
            branch = Branch(f"{name}_{winding}", label, end.row, star, in_service, "transformer")
            windings.append(self._add_winding(record, winding, branch, ends))
        builder.groups[name] = tuple(windings)
        self._solve_star_point(star, [builder.branches[each.row] for each in windings])

    def _solve_star_point(self, star: int, windings: list[Branch]) -> None:
        """Give a star point the voltage at which its currents add up to 0. VMSTAR is often out of date."""
        buses = self._builder.buses
        live = [each for each in windings if each.in_service and buses[each.from_bus].in_service]
        if live and all(each.impedance_pu for each in live):
            admittance_pu = np.array([1 / each.impedance_pu for each in live])
            inner_pu = [
                buses[each.from_bus].solved_pu / cmath.rect(each.tap, each.shift_rad) for each in live
            ]
            if admittance_pu.sum():
                buses[star].solved_pu = complex(admittance_pu @ inner_pu / admittance_pu.sum())
                buses[star].start_pu = buses[star].solved_pu

    def _add_winding(self, record: Record, winding: int, branch: Branch, ends: list[EquipmentEnd]) -> Element:
        branch = replace(branch, **self._parameters(record, winding, ends)._asdict())
        branch.circuit = record.text("ckt", "1")
        self._ratings.apply(branch, record, f"wdg{winding}")
        element = self._builder.add_branch(branch)
        if record.integer(f"cod{winding}"):
            self._add_tap_changer(record, winding, element.row, ends)
        return element

    def _parameters(self, record: Record, winding: int, ends: list[EquipmentEnd]) -> BranchParameters:
        """Return the parameters of a transformer of two windings, or of one winding of three."""
        ratios = [self._ratio(record, each, end) for each, end in enumerate(ends, 1)]
        if len(ends) == 2:
            impedance_pu = self._impedance_pu(record, _PAIRS[0]) * self._correction(record, 1, ratios[0])
            impedance_pu *= ratios[1] ** 2
            tap = ratios[0] / ratios[1]
        else:
            impedance_pu = self._star_impedances_pu(record, ratios)[winding - 1]
            tap = ratios[winding - 1]
        # Only the formats in which a transformer is a branch with a ratio have these two.
        charging_pu = 0.5j * record.number("bpu") * self._base_mva / BASE_MVA
        to_shunt_pu = charging_pu + record.pair("gj", "bj") * self._base_mva / BASE_MVA
        # PSS/E has the magnetising admittance at the bus, and a branch has it behind its ratio.
        magnetising_pu = self._magnetising_pu(record, ends[0]) * tap**2 if winding == 1 else 0
        shift_rad = math.radians(record.number(f"ang{winding}"))
        return BranchParameters(impedance_pu, charging_pu + magnetising_pu, to_shunt_pu, tap, shift_rad)

    def _star_impedances_pu(self, record: Record, ratios: list[float]) -> list[complex]:
        factors = np.array(
            [self._correction(record, winding, ratio) for winding, ratio in enumerate(ratios, 1)]
        )
        between_pu = np.array([self._impedance_pu(record, pair) for pair in _PAIRS])
        corrects_pairs = record.integer("zcod") == 1
        if corrects_pairs:
            between_pu = between_pu * factors
        own_pu = (between_pu + between_pu[[2, 0, 1]] - between_pu[[1, 2, 0]]) / 2
        return list(map(complex, own_pu if corrects_pairs else own_pu * factors))

    def _add_tap_changer(self, record: Record, winding: int, row: int, ends: list[EquipmentEnd]) -> None:
        """Add the taps from RMI to RMA, counted from 1. The one nearest to the saved value has that value."""
        builder = self._builder
        branch = builder.branches[row]
        control = record.integer(f"cod{winding}")
        is_shifter = abs(control) in _PHASE_SHIFT_CONTROLS
        if is_shifter and control > 0 and branch.in_service:
            builder.inventory.approximate(HELD_SHIFTER, [f"branch:{branch.id}"])
        low, high = sorted((record.number(f"rmi{winding}"), record.number(f"rma{winding}")))
        if low == high or (low <= 0 and not is_shifter):
            return
        # Formats other than PSS/E's give the size of a step.
        size = abs(record.number(f"step{winding}"))
        count = round((high - low) / size) + 1 if size else record.integer(f"ntp{winding}")
        values = np.linspace(low, high, count if 1 < count <= MOST_STEPS else _USUAL_TAP_COUNT)
        field = f"ang{winding}" if is_shifter else f"windv{winding}"
        saved = record.number(field) or (0.0 if is_shifter else (low + high) / 2)
        present = int(np.abs(values - saved).argmin())
        moved = Record(record.place, dict(record.values))
        steps = []
        for step, value in enumerate(values.tolist()):
            moved.values[field] = value
            steps.append(self._parameters(record if step == present else moved, winding, ends))
        builder.tap_changers.append(tap_changer(branch.id, row, present + 1, 1, steps))
        if is_shifter and len({step.impedance_pu for step in steps}) > 1:
            builder.phase_shifters.append(tapped(row, 1, [step.shift_rad for step in steps]))
        elif is_shifter:
            builder.phase_shifters.append(PhaseShifter(row, math.radians(low), math.radians(high)))

    def _ratio(self, record: Record, winding: int, end: EquipmentEnd) -> float:
        """Return a winding's ratio in per unit of its bus's base voltage."""
        code = record.code("cw", _RATIO_IN_BUS_PU, _CODES)
        nominal_kv = record.number(f"nomv{winding}")
        if code == _RATIO_IN_BUS_PU or (code == _RATIO_IN_WINDING_PU and not nominal_kv):
            # Converters from MATPOWER keep its 0 for the nominal ratio.
            ratio = record.number(f"windv{winding}") or 1.0
        elif end.base_kv <= 0:
            raise record.fault(f"CW = {code} needs the base voltage of bus {end.number}, which has none")
        elif code == _RATIO_IN_KV:
            ratio = record.number(f"windv{winding}", end.base_kv) / end.base_kv
        else:
            ratio = record.number(f"windv{winding}", 1.0) * nominal_kv / end.base_kv
        if ratio <= 0:
            raise record.fault(f"WINDV{winding} must be positive")
        return ratio

    def _own_base_mva(self, record: Record, pair: str) -> float:
        return record.number(f"sbase{pair}") or self._base_mva

    def _impedance_pu(self, record: Record, pair: str) -> complex:
        """Return the impedance between two windings, on `BASE_MVA`."""
        code = record.code("cz", _IMPEDANCE_ON_SYSTEM_BASE, _CODES)
        impedance_pu = complex(record.number(f"r{pair}"), record.number(f"x{pair}", None))
        base_mva = self._base_mva if code == _IMPEDANCE_ON_SYSTEM_BASE else self._own_base_mva(record, pair)
        if code == _IMPEDANCE_AS_LOAD_LOSS:
            resistance_pu = impedance_pu.real / _WATTS_A_MW / base_mva
            size_pu = impedance_pu.imag
            if abs(size_pu) < resistance_pu:
                raise record.fault(
                    f"with CZ = 3, the load loss R{pair} is more than the impedance X{pair} allows"
                )
            impedance_pu = complex(
                resistance_pu, math.copysign(math.sqrt(size_pu**2 - resistance_pu**2), size_pu)
            )
        return impedance_pu * BASE_MVA / base_mva

    def _magnetising_pu(self, record: Record, end: EquipmentEnd) -> complex:
        """Return the magnetising admittance on `BASE_MVA`. The file may give watts and a current instead."""
        given = record.pair("mag1", "mag2")
        if record.code("cm", _MAGNETISING_ON_SYSTEM_BASE, range(1, 3)) == _MAGNETISING_ON_SYSTEM_BASE:
            return given * self._base_mva / BASE_MVA
        conductance_pu = given.real / _WATTS_A_MW / BASE_MVA
        size_pu = given.imag * self._own_base_mva(record, _PAIRS[0]) / BASE_MVA
        nominal_kv = record.number("nomv1")
        to_bus_base = (end.base_kv / nominal_kv) ** 2 if nominal_kv and end.base_kv else 1.0
        return complex(conductance_pu, -math.sqrt(max(size_pu**2 - conductance_pu**2, 0.0))) * to_bus_base

    def _correction(self, record: Record, winding: int, ratio: float) -> complex:
        """Return the factor on the impedance that a winding's table gives for its angle or its ratio."""
        number = record.integer(f"tab{winding}")
        if not number:
            return 1.0
        if number not in self._corrections:
            self._builder.warnings.append(
                f"{record.place.rpartition(': ')[2]}: correction table {number} is not available, "
                "so the transformer keeps its nominal impedance"
            )
            return 1.0
        taps, factors = zip(*sorted(self._corrections[number], key=lambda point: point[0]), strict=True)
        is_by_angle = abs(record.integer(f"cod{winding}")) in _PHASE_SHIFT_CONTROLS or taps[0] <= 0
        return complex(np.interp(record.number(f"ang{winding}") if is_by_angle else ratio, taps, factors))
