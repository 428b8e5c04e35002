"""Working a published result out again, from what the journal holds."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from gridrisk._cli.terminal import warn
from gridrisk_adapters.events.inbound import json_object
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.held_branches import as_assessed
from gridrisk_daemon.worker.moved_plan import with_same_moves
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.plans.requests import PlanRequest, plan_request
from gridrisk_engine.tasks import AssessmentTask

_ROUNDING = 1e-9
_RELEASE = version("gridrisk")


class _PublishedRisk(NamedTuple):
    """A published risk in MW, and the set-points in MW or the plan that it is said to hold under."""

    estimate_mw: float
    low_mw: float
    high_mw: float
    set_points: dict[str, float] | None = None
    plan: PlanRequest | None = None


def recompute(text: str, place: str, folder: Path) -> dict[str, Any]:
    """Assess a published result's state again, and return a report on whether the 95% intervals overlap.

    For advice, the baseline, the suggestion and each plan are assessed. `place` names the text in errors.
    """
    document = json_object(text, place)
    try:
        data = document.get("data", document)
        trace = data["trace"]
        published_risks = _published_risks(data)
        as_of_s = None if trace.get("as_of_s") is None else float(trace["as_of_s"])
        release = str(trace["gridrisk"])
        held = set(trace.get("held", ()))
        # A search that began cold repeats exactly. One that reused a tree drew on earlier states, and
        # another release may search in another order.
        repeats = data.get("reused") == "none" and not data["exact"] and release == _RELEASE
        work = int(data["transitions"]) if repeats else None
        key = str(trace["grid"]), int(trace["state_version"]), str(trace["inputs"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{place}: is not a risk or an advice as the daemon publishes them") from error
    if not (folder / "journal.sqlite").is_file():
        raise InputError(f"{folder}: holds no journal: give the daemon's data folder with --data-dir")
    if not (applier := EventApplier.traced(folder, *key)):
        raise InputError(f"{folder}: does not hold that state: it is past retention, or another daemon's")
    scenario = as_assessed(applier.scenario(as_of_s), as_of_s or 0.0, held)
    settings = applier.inputs.settings
    if release != _RELEASE:
        warn(
            [
                f"gridrisk {release} published this result, and {_RELEASE} works it out again with "
                "the stored settings. If they disagree, the cause may be a correction between those releases"
            ]
        )
    checks = []
    for name, (estimate_mw, low_mw, high_mw, set_points, plan) in published_risks.items():
        grid, outages = process_topology(scenario.given, scenario.outages, plan.operated if plan else ())
        simulator = CascadeSimulator(SystemModel(grid, settings, outages=outages))
        # A plan that has stayed first has the set-points of an earlier state.
        plan = plan and with_same_moves(plan, simulator, simulator.model.events_of(outages))
        task = AssessmentTask(simulator, outages, set_points=set_points, plan=plan, max_transitions=work)
        task.extend()
        result = task.result()
        low, high = result.risk.loss_mw.ci95
        agrees = low <= high_mw * (1 + _ROUNDING) and low_mw <= high * (1 + _ROUNDING)
        published = {"estimate": estimate_mw, "ci95": [low_mw, high_mw]}
        checks.append(
            {"of": name, "published_mw": published, "agrees": agrees, "assessment": result.to_dict()}
        )
    return {
        "trace": trace,
        "recomputed_by": _RELEASE,
        "outages": applier.present.outages(),
        "settings": settings.model_dump(mode="json"),
        "agrees": all(check["agrees"] for check in checks),
        "checks": checks,
    }


def _published_risks(data: Mapping[str, Any]) -> dict[str, _PublishedRisk]:
    if "risk" in data:
        risk = data["risk"]["loss_mw"]
        low_mw, high_mw = map(float, risk["ci95"])
        return {"risk": _PublishedRisk(float(risk["estimate"]), low_mw, high_mw)}
    risks = {"baseline": _risk_of(data["baseline"])}
    if actions := data["suggested"]["actions"]:
        set_points = {str(action["element"]): float(action["to_mw"]) for action in actions}
        risks["suggested"] = _risk_of(data["suggested"])._replace(set_points=set_points)
    for number, plan in enumerate(data.get("plans", ()), 1):
        if plan["risk_mw"] is not None:
            risks[f"plan {number}"] = _risk_of(plan)._replace(plan=plan_request(plan, f"plan {number}"))
    return risks


def _risk_of(outcome: Mapping[str, Any]) -> _PublishedRisk:
    low_mw, high_mw = map(float, outcome["risk_mw_ci95"])
    return _PublishedRisk(float(outcome["risk_mw"]), low_mw, high_mw)
