"""How well the risk foretells a blackout within the next hour in Grid2Op, if no action is taken."""

import numpy as np
from lightsim2grid import ContingencyAnalysis
from matplotlib.figure import Figure
from scipy.stats import rankdata

import gridrisk
from common import ROOT, show
from grid2op_episodes import REPORTED, STEPS

HOUR = 12
EVERY = 4
"""Every fourth step is judged."""
TRANSITIONS = 60
RESAMPLES = 1000
PREDICTORS = "risk in MW", "chance of losing load", "highest loading", "N-1 violations"
BIN_EDGES = np.array([0, 0.01, 0.03, 0.1, 0.3, 0.7, 1.001])


def settings_for(env):
    """Nobody re-dispatches, a line at its limit lasts half an hour, and the opponent opens one a day."""
    return {
        "profile": "control-room",
        "time": {"horizon_min": 60},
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
    result = gridrisk.assess(grid, settings=settings_for(env), max_transitions=TRANSITIONS)
    chance = 1.0 if result.immediate.loss_mw else result.distribution.exceedance[0].probability
    risk_mw = result.immediate.loss_mw + result.risk.loss_mw.estimate
    return risk_mw, chance, observation.rho.max(), violations(env, observation)


def watch(episodes, seed):
    """One row for each judged step: whether a blackout came within the hour, and then the predictors."""
    env, observation = episodes.start(seed)
    rows = {}
    for step in range(STEPS):
        # The last hour is left out, since nobody knows what would have followed it.
        if step % EVERY == seed % EVERY and step <= STEPS - HOUR:
            rows[step] = predictors(env, observation)
        observation, *_ = env.step(env.action_space())
        if not observation.line_status.any():
            return np.array([(step - at < HOUR, *row) for at, row in rows.items()]).reshape(-1, 5)
    return np.array([(False, *row) for row in rows.values()])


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
    resampled = np.array([auc(np.concatenate([watched[each] for each in draw])) for draw in draws])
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
        watched = [watch(episodes, seed) for seed in episodes.seeds]
        report(episodes.environment, watched)
        bins[episodes.environment] = reliability(np.concatenate(watched))
        for chance, share, count in bins[episodes.environment]:
            show(f"  foretold {chance:.3f}", f"came {share:.3f}, in {count:.0f} steps")
    plot(bins, ROOT / "docs" / "grid2op-reliability.png")
