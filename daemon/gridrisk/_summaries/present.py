"""The part of a summary that gives the present state: its level, its violations and what relays then open."""

from collections.abc import Iterator

from gridrisk._summaries.blocks import LONG_TABLE_ROWS, Block, Heading, Item, Table, element_text
from gridrisk_engine.level import accepted_last, scheme_orders
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.present import PresentState, RiskParts
from gridrisk_shared.wording import counted, figure

_MOST_TRIPS = 5


def level_blocks(state: PresentState) -> Iterator[Block]:
    """Yield the level, and the reasons for it."""
    first, *others = state.level_reasons or ("No limit is violated, and little load is at risk.",)
    if state.level == "normal" and (state.overloads or state.voltages or state.unsupplied_mw):
        first = "Only accepted violations stand, and little load is at risk."
    yield Heading(f"{state.level.upper()}: {first}")
    for reason in others:
        yield Item("-", reason)


def parts_text(parts: RiskParts | None) -> Iterator[str]:
    """Yield the sentence that gives the uncontrolled loss and the controlled shedding apart."""
    if parts is None or not (parts.uncontrolled_mw or parts.shedding_mw):
        return
    rest = f", and {figure(parts.unattributed_mw)} MW not told apart yet" if parts.unattributed_mw else ""
    yield (
        f"That is {figure(parts.uncontrolled_mw)} MW of uncontrolled loss in cascades, and "
        f"{figure(parts.shedding_mw)} MW of controlled shedding{rest}."
    )


def overloads_text(state: PresentState) -> str:
    """Return a sentence on how many branches are overloaded, and how badly."""
    overloads = state.overloads
    if not overloads:
        return "The flows are not known." if state.has_solution is False else "No branch is overloaded."
    if any(each.element.startswith("interface:") for each in overloads):
        return f"Flows are above {counted(len(overloads), 'limit')}, the worst at {overloads[0].loading:.1%}."
    if len(overloads) == 1:
        return f"One branch is overloaded, at {overloads[0].loading:.1%}."
    return f"There are {len(overloads):,} overloaded branches, the worst at {overloads[0].loading:.1%}."


def violation_blocks(state: PresentState) -> Iterator[Block]:
    """Yield the tables of the worst overloads and voltages, and the trips that the model assumes."""
    overloads = accepted_last(state.overloads)[:LONG_TABLE_ROWS]
    yield Table(
        ("Overloaded", "Flow, MW", "Loading", "Allowed"),
        [
            (element_text(each), figure(each.flow_mw), f"{each.loading:.1%}", _allowed_text(each))
            for each in overloads
        ],
    )
    if more := len(state.overloads) - len(overloads):
        yield f"The full result lists {counted(more, 'more overload')}."
    voltages = accepted_last(state.voltages)[:LONG_TABLE_ROWS]
    yield Table(
        ("Outside its band", "Voltage, p.u.", "Limit"),
        [
            (
                element_text(each),
                f"{each.voltage_pu:.3f}",
                "accepted" if each.accepted else f"{each.limit_pu:.3f}",
            )
            for each in voltages
        ],
    )
    if more := len(state.voltages) - len(voltages):
        yield f"The full result lists {counted(more, 'more voltage')}."
    for scheme in dict.fromkeys(each.scheme for each in state.assumed_trips if each.scheme):
        orders = scheme_orders(state.assumed_trips, scheme)
        yield f"The risk and the plans assume that the scheme {scheme} acts, to {orders}."
    if trips := [each for each in state.assumed_trips if not each.scheme]:
        listed = [f"{element_text(each)} at {each.loading:.0%}" for each in trips[:_MOST_TRIPS]]
        if more := len(trips) - len(listed):
            listed.append(f"and {more} more")
        cut_off = f" That cuts off {figure(state.assumed_loss_mw)} MW." if state.assumed_loss_mw else ""
        yield f"The risk and the plans assume that relays open {', '.join(listed)}.{cut_off}"


def _allowed_text(overload: Overload) -> str:
    if overload.accepted:
        return "accepted"
    return f"{overload.allowed_min:.4g} min" + ("" if overload.limits_from == "stated" else ", assumed")
