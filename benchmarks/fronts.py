"""IRM against one RM step, RM on level 1 alone, and uniform tightening, at equal control cost and no delay.

Each rival's target is set against one run of IRM that may cost as much, whoever wins. Every target is judged
by an assessment of its own. The rivals may move any number of units by any amount, so IRM may too.
"""

from collections import Counter

from matplotlib.figure import Figure

from common import INCIDENT, PEGASE1354, ROOT, Question, show
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.practical import PracticalTargets
from gridrisk_engine.advice.rm import propose
from gridrisk_engine.search.graph.evaluation import MW
from gridrisk_engine.work import Budget, Stopwatch

INCIDENTS = (
    INCIDENT,
    INCIDENT._replace(name="RTS-96, 100 and 101 out", branches=(100, 101)),
    PEGASE1354,
)
BUDGET_S = 4
FREE = {"min_move_mw": 0, "max_units": 10_000}


def one_step(question):
    """Targets from the usual plan, for ever larger wanted cuts in risk."""
    assessor = question.assessor
    search = question.searched(assessor.usual_mw)
    touch = assessor.tangent(assessor.trial(search), question.finish(assessor.slope(search)), 1.0)
    practical = PracticalTargets(assessor.model, assessor.present)
    for cut in 0.5, 0.9, 1.5:
        proposing = propose(practical, touch, [], goal=(1 - cut) * touch.risk, radius_mw=1e9, aversion=1.0)
        yield question.finish(proposing).target_mw


def irm_target_mw(scenario, ceiling):
    """The target within the ceiling that IRM itself finds to leave the least risk, or None."""
    question = Question(scenario, 0, advice=FREE | {"max_control_cost": ceiling})
    loop = Irm(question.assessor)
    stopwatch = Stopwatch()
    for stage, share in (loop.find_start, 0.25), (loop.descend, 0.3), (loop.draw_front, 0.35):
        stopwatch.run(
            stage(Budget(stopwatch, share * BUDGET_S).in_steps(lambda whole: whole.slice(0.04))), BUDGET_S
        )
    allowed = [trial for trial, _ in loop.rounds if trial.control_cost <= ceiling * (1 + 1e-9)]
    return min(allowed, key=lambda trial: trial.exposure_mw).target_mw if allowed else None


def verdict(ours, rival):
    if ours is None:
        return "no target as cheap"
    saving = ours.saving(rival, MW)
    if saving.low > 0:
        return "less risk"
    return "more risk" if saving.high < 0 else "equal within the noise"


def plot(axes, trials, style, label):
    thousands = [trial.control_cost / 1000 for trial in trials]
    axes.plot(thousands, [trial.exposure_mw for trial in trials], style, label=label)


def compare(scenario, axes):
    """Return IRM's verdict at each of the rivals' targets."""
    question = Question(scenario, 0, advice=FREE)
    rivals = {
        "one RM step": one_step(question),
        "RM on level 1": one_step(Question(scenario, 0, advice=FREE, time={"horizon_min": 15})),
        "uniform tightening": map(question.tightened, (0.95, 0.9, 0.85, 0.8)),
    }
    verdicts = []
    ours = []
    for name, targets in rivals.items():
        trials = sorted(map(question.judge, targets), key=lambda trial: trial.control_cost)
        plot(axes, trials, "o--", name)
        for rival in trials:
            target_mw = irm_target_mw(scenario, rival.control_cost)
            own = None if target_mw is None else question.judge(target_mw)
            verdicts.append(verdict(own, rival))
            figure = f"{rival.exposure_mw:.3g} MW; IRM has {verdicts[-1]}"
            if own is not None:
                ours.append(own)
                figure += f", {own.exposure_mw:.3g} MW"
            show(f"{scenario.name}, {name} at a cost of {rival.control_cost:,.0f}", figure)
    plot(axes, ours, "kx", "IRM")
    axes.set(title=scenario.name, xlabel="control cost, thousands", ylabel="risk, MW", yscale="log")
    return verdicts


def run():
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    verdicts = Counter()
    for scenario, axes in zip(INCIDENTS, figure.subplots(1, len(INCIDENTS)), strict=True):
        verdicts.update(compare(scenario, axes))
    show("IRM has", ", ".join(f"{what} at {count}" for what, count in verdicts.items()))
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs" / "method" / "fronts.png", dpi=80)
