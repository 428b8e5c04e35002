"""How well the risk foretells a blackout within the next hour in Grid2Op, if no action is taken."""

import numpy as np
from lightsim2grid import ContingencyAnalysis
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import rankdata

import gridrisk
from common import ROOT, show
from grid2op_episodes import REPORTED, STEPS

HOUR = 12
EVERY = 4
"""Every fourth step is judged."""
SEEDS = range(200, 220)
"""The number of transitions was chosen on other seeds."""
TRANSITIONS = 1000
TOO_FEW_TRANSITIONS = 60
"""Such a search has sampled nothing yet, so its estimate is only that of its graph."""
SMALL_SHARE = 0.01
"""Grid2Op ends a day at any split, even one that cuts off less than this share of the load."""
RESAMPLES = 1000
PREDICTORS = (
    "risk in MW",
    "chance of losing load",
    "highest loading",
    "N-1 violations",
    "risk, too short a search",
)
BIN_EDGES = np.array([0, 0.01, 0.03, 0.1, 0.3, 0.7, 1.001])


def settings_for(env):
    """Nobody re-dispatches, a line at its limit lasts half an hour, and the opponent opens one a day."""
    return {
        "profile": "control-room",
        "time": {"horizon_min": 60},
        "security": {"enabled": False},
        "search": {"threads": 1},
        "redispatch": {"delay_min": 1e6},
        "protection": {"trip_loading": float(env.parameters.HARD_OVERFLOW_THRESHOLD)},
        "outages": {
            "onset_loading": 0.9,
            "rate_at_limit_per_hour": 2.0,
            "branch_rate_per_year": 365 / env.n_line,
            "common_mode_share": 0,
            "generator_rate_per_year": 0,
        },
    }


def violations(env, observation):
    """The number of line outages after which Grid2Op's own AC power flow has an overload or no solution."""
    analysis = ContingencyAnalysis(env)
    analysis.add_multiple_contingencies(*np.flatnonzero(observation.line_status).tolist())
    _, amperes, voltages = analysis.get_flows()
    analysis.close()
    is_unsolved = ~np.nan_to_num(np.abs(voltages)).any(axis=1)
    return int(((amperes > observation.thermal_limit).any(axis=1) | is_unsolved).sum())


def predictors(env, observation):
    grid = gridrisk.read_grid(observation, network=env.get_path_env())
    result, short = (
        gridrisk.assess(grid, settings=settings_for(env), max_transitions=transitions)
        for transitions in (TRANSITIONS, TOO_FEW_TRANSITIONS)
    )
    chance = 1.0 if result.immediate.loss_mw else result.distribution.exceedance[0].probability
    risk_mw, short_mw = (each.immediate.loss_mw + each.risk.loss_mw.estimate for each in (result, short))
    return risk_mw, chance, observation.rho.max(), violations(env, observation), short_mw


def is_small(last, info):
    """Whether the day has ended in a split that cuts off little load and little generation."""
    is_closed = last.line_status & (info["disc_lines"] < 0) & (last.time_next_maintenance != 1)
    if info["opponent_attack_line"] is not None:
        is_closed &= ~info["opponent_attack_line"]
    ends = last.line_or_to_subid[is_closed], last.line_ex_to_subid[is_closed]
    count, island = connected_components(coo_array((np.ones(is_closed.sum()), ends), (last.n_sub,) * 2))
    is_cut_off = island != np.bincount(island).argmax()
    cut_off_mw = last.load_p[is_cut_off[last.load_to_subid]], last.gen_p[is_cut_off[last.gen_to_subid]]
    return count > 1 and max(map(sum, cut_off_mw)) < SMALL_SHARE * last.load_p.sum()


def watch(episodes, seed):
    """A row for each judged step, and whether the day ended in a small split.

    A row says whether a blackout came within the hour, and then has the predictors.
    """
    env, observation = episodes.start(seed)
    rows = {}
    for step in range(STEPS):
        # The last hour is left out, since nobody knows what would have followed it.
        if step % EVERY == seed % EVERY and step <= STEPS - HOUR:
            rows[step] = predictors(env, observation)
        last = observation
        observation, _, _, info = env.step(env.action_space())
        if not observation.line_status.any():
            judged = np.array([(step - at < HOUR, *row) for at, row in rows.items()])
            return judged.reshape(-1, 1 + len(PREDICTORS)), is_small(last, info)
    return np.array([(False, *row) for row in rows.values()]), False


def auc(rows):
    """By predictor, the chance that it is higher before a blackout than at another step. Ties count half."""
    is_before = rows[:, 0] == 1
    count = is_before.sum()
    ranks = rankdata(rows[:, 1:], axis=0)
    return (ranks[is_before].mean(axis=0) - (count + 1) / 2) / (len(rows) - count)


def report(name, watched):
    """The intervals come from resampling whole episodes, since the steps of one are far from independent."""
    rows = np.concatenate(watched)
    draws = np.random.default_rng(0).integers(len(watched), size=(RESAMPLES, len(watched)))
    samples = (np.concatenate([watched[each] for each in draw]) for draw in draws)
    resampled = np.array([auc(sample) for sample in samples if sample[:, 0].any()])
    blackouts = sum(each[:, 0].any() for each in watched)
    show(name, f"{len(rows)} steps, {rows[:, 0].sum():.0f} of them before one of {blackouts} blackouts")
    for column, predictor in enumerate(PREDICTORS):
        low, high = np.percentile(resampled[:, column], [2.5, 97.5])
        least, most = np.percentile(resampled[:, 0] - resampled[:, column], [2.5, 97.5])
        lead = f"; the risk leads it by {least:+.2f} to {most:+.2f}" if column else ""
        show(f"  {predictor}", f"AUC {auc(rows)[column]:.2f} ({low:.2f} to {high:.2f}){lead}")


def reliability(rows):
    """For each bin of the chance that has any step: its mean, the share before a blackout, and the count."""
    position = np.digitize(rows[:, 2], BIN_EDGES)
    bins = [rows[position == each] for each in np.unique(position)]
    return np.array([(each[:, 2].mean(), each[:, 0].mean(), len(each)) for each in bins])


def plot(bins_by_environment, path):
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="grey", linestyle=":", label="a perfect forecast")
    for name, bins in bins_by_environment.items():
        (line,) = axes.plot(bins[:, 0], bins[:, 1], marker="o", label=name)
        for chance, share, count in bins:
            place = {"xytext": (5, -10), "textcoords": "offset points"}
            axes.annotate(f"{count:.0f}", (chance, share), color=line.get_color(), fontsize=8, **place)
    axes.set_xscale("symlog", linthresh=0.01, linscale=0.5)
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    axes.set_xlabel("gridrisk's chance of losing load within the hour")
    axes.set_ylabel("share of steps with a blackout within the hour")
    axes.legend(title="numbers are counts of steps", fontsize=8, title_fontsize=8)
    figure.savefig(path, dpi=90)


def run():
    bins = {}
    for episodes in REPORTED:
        days = [watch(episodes, seed) for seed in SEEDS]
        watched = [rows for rows, _ in days]
        report(episodes.environment, watched)
        show("  blackouts that are small splits", sum(was_small for _, was_small in days))
        bins[episodes.environment] = reliability(np.concatenate(watched))
        for chance, share, count in bins[episodes.environment]:
            show(f"  foretold {chance:.3f}", f"came {share:.3f}, in {count:.0f} steps")
    plot(bins, ROOT / "docs" / "method" / "grid2op-reliability.png")
