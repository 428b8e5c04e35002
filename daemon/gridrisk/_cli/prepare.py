"""The command that fills the strategy store."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gridrisk._cli.options import AsJson, DataDir, GridFile, SettingsFlags
from gridrisk._cli.tables import show_table
from gridrisk._cli.terminal import out, print_json, progress_bar, warn
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_adapters.storage.strategies import StrategyStore
from gridrisk_daemon.state.models import network_digest
from gridrisk_daemon.worker.strategies import strategy_of
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.changed_case import changed_case
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.tasks import AdviceTask, all_outages
from gridrisk_engine.warmup import warm_up_plans
from gridrisk_shared.config.loading import single
from gridrisk_shared.grids import equipped
from gridrisk_shared.wording import figure


def prepare(
    grid: GridFile,
    contingencies: Annotated[Path, Option(metavar="FILE", help="On each line, elements that fail together.")],
    *,
    settings: SettingsFlags,
    data_dir: DataDir = None,
    budget: Annotated[float | None, Option(metavar="SECONDS", help="The most time for each.")] = None,
    as_json: AsJson = False,
) -> None:
    """Work out advice for a list of contingencies, and store it for the daemon."""
    chosen = settings.configure(
        single("--budget", "advice.budget_s", budget),
        single("--data-dir", "store.data_dir", data_dir),
    )
    network = equipped(read_grid(grid), chosen.network, chosen.advice, chosen.plans)
    listed, warnings = read_contingencies(contingencies, network)
    # The daemon finds advice by the outages alone.
    unfound = [each for each in listed if each.changes and not each.outages]
    warn([*warnings, *(f"{each.name}: is skipped, since it takes nothing out" for each in unfound)])
    listed = [each for each in listed if each not in unfound]
    store = StrategyStore(chosen.store.data_dir, network_digest(network), chosen.settings.profile)
    store.verify()
    results: list[Advice] = []
    with progress_bar("Preparing", len(listed)) as progress:
        warm_up_plans()
        for contingency in listed:
            changed = changed_case(network, contingency.changes, chosen.settings).grid
            buses, outages = process_topology(changed, contingency.outages)
            simulator = CascadeSimulator(SystemModel(buses, chosen.settings, outages=outages))
            progress(len(results))
            names = all_outages(simulator.model, outages)
            task = AdviceTask(simulator, outages, *store.find(names))
            task.extend()
            for error in task.failures.values():
                raise error
            results.append(task.result())
            strategy = strategy_of(results[-1])
            # The daemon's grid lacks the loads that a contingency makes by moving load to another bus.
            moved = {f"load:{load_id}" for load_id in changed.loads.ids[len(network.loads.ids) :]}
            kept = {name: mw for name, mw in strategy.set_points.items() if name not in moved}
            store.save(names, strategy._replace(set_points=kept), pinned=True)
    stored = sum(any(strategy_of(result)) for result in results)
    if as_json:
        return print_json({"stored": stored, "contingencies": [result.to_dict() for result in results]})
    show_table(
        ("Contingency", "Risk, MW", "With advice, MW", "Moves", "Plans"),
        [
            (
                ", ".join(result.initial_outages),
                figure(result.baseline.risk_mw),
                figure(result.suggested.risk_mw),
                str(len(result.suggested.actions)),
                str(len(result.plans)),
            )
            for result in results
        ],
    )
    return out.print(
        f"Advice for {stored} of {len(results)} contingencies is in {store.path}", soft_wrap=True
    )
