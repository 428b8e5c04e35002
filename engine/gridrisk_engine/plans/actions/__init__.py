"""The control actions. Each kind is one class that follows the protocol `ControlAction`.

CONTRIBUTING.md lists the steps for adding a kind.
"""

from gridrisk_engine.plans.actions.branches import CloseBranch, OpenBranch
from gridrisk_engine.plans.actions.bus_split import SplitBus
from gridrisk_engine.plans.actions.dc_link import SetDcLink
from gridrisk_engine.plans.actions.phase_shifter import SetPhaseShifter
from gridrisk_engine.plans.actions.powers import RedispatchUnit, ShedLoad, TripUnit
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.actions.voltage import SetShunt, SetTap, SetVoltage

ACTIONS: tuple[type[ControlAction], ...] = (
    OpenBranch,
    CloseBranch,
    SplitBus,
    SetPhaseShifter,
    SetDcLink,
    SetVoltage,
    SetTap,
    SetShunt,
    TripUnit,
    RedispatchUnit,
    ShedLoad,
)
