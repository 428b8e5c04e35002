"""How long each agent keeps a Grid2Op grid alive, at what cost, and how long it takes to decide.

`ONLY=idf` takes one environment, and `FIRST_SEED=200` other days.
"""

import os
import time
from typing import NamedTuple

import numpy as np
from grid2op.Agent import DoNothingAgent
from scipy.stats import binomtest

from common import show
from grid2op_episodes import REPORTED, STEPS
from grid2op_greedy import GreedyAgent, RestoringAgent
from gridrisk.grid2op import GridriskAgent
from gridrisk_engine.warmup import warm_up_plans

ACT_ABOVE = 0.95
AGENTS = {
    "do nothing": lambda env, seed: DoNothingAgent(env.action_space),
    "restore only": lambda env, seed: RestoringAgent(env),
    "greedy": lambda env, seed: GreedyAgent(env, seed, ACT_ABOVE),
    "gridrisk": lambda env, seed: GridriskAgent(env, act_above=ACT_ABOVE, budget_s=0.6),
}


class Played(NamedTuple):
    steps: int
    operating_cost: float
    """That of the steps survived."""
    blackout_cost: float
    """The last load until the end of the day, at the price of the dearest unit."""
    refused: int
    decisions_s: list[tuple[float, float]]
    """The elapsed and the processor time of each decision above `ACT_ABOVE`."""


def cost_of_step(observation):
    """The losses, the re-dispatch and the curtailment, at the price of the dearest running unit."""
    losses_mw = observation.gen_p.sum() - observation.load_p.sum()
    moved_mw = np.abs(observation.actual_dispatch).sum() + observation.curtailment_mw.sum()
    price = observation.gen_cost_per_MW[observation.gen_p > 0].max()
    return float(price * (losses_mw + moved_mw) * observation.delta_time / 60)


def play(episodes, seed, make_agent):
    env, observation = episodes.start(seed)
    agent = make_agent(env, seed)
    steps = refused = 0
    operating_cost = 0.0
    decisions_s = []
    while steps < STEPS:
        started = np.array([time.perf_counter(), time.process_time()])
        action = agent.act(observation, 0.0, False)
        if observation.rho.max() > ACT_ABOVE:
            decisions_s.append(tuple([time.perf_counter(), time.process_time()] - started))
        load_mw = float(observation.load_p.sum())
        observation, _, is_over, report = env.step(action)
        refused += report["is_illegal"] or report["is_ambiguous"] or report["failed_redispatching"]
        if is_over and not observation.line_status.any():
            break
        steps += 1
        operating_cost += cost_of_step(observation)
    lost_mwh = load_mw * (STEPS - steps) * env.delta_time_seconds / 3600
    return Played(steps, operating_cost, lost_mwh * float(env.gen_cost_per_MW.max()), refused, decisions_s)


def report(name, played):
    steps = np.array([each.steps for each in played])
    operating = sum(each.operating_cost for each in played)
    total = np.mean([each.operating_cost + each.blackout_cost for each in played])
    decisions_s = np.array([pair for each in played for pair in each.decisions_s] or [(0, 0)])
    median_s = np.median(decisions_s, axis=0)
    worst_s = decisions_s.max(axis=0)
    show(
        name,
        f"whole days {(steps == STEPS).sum()} of {steps.size}; "
        f"steps: mean {steps.mean():.0f}, median {np.median(steps):.0f}, worst {steps.min()}; "
        f"cost: {operating / steps.sum():,.0f} a step survived, {total:,.0f} a day with blackouts; "
        f"{len(decisions_s)} decisions: median {median_s[0]:.2f} s, worst {worst_s[0]:.2f} s, "
        f"processor {median_s[1]:.2f} s and {worst_s[1]:.2f} s; "
        f"{sum(each.refused for each in played)} actions refused; by seed {steps.tolist()}",
    )


def compare(name, own, other):
    gains = np.array([one.steps - two.steps for one, two in zip(own, other, strict=True)])
    wins = int((gains > 0).sum())
    losses = int((gains < 0).sum())
    chance = binomtest(wins, wins + losses).pvalue if wins + losses else 1.0
    show(f"  gridrisk against {name}", f"longer in {wins}, shorter in {losses}; sign test p = {chance:.2g}")


def run():
    warm_up_plans()
    for episodes in REPORTED:
        if os.environ.get("ONLY", "") not in episodes.environment:
            continue
        print(f"{episodes.environment}, {episodes.scenario}", flush=True)
        played = {name: [] for name in AGENTS}
        # The agents take turns, so that a busy spell of the machine slows them alike.
        for seed in (each + int(os.environ.get("FIRST_SEED", 0)) for each in episodes.seeds):
            for name, make_agent in AGENTS.items():
                played[name].append(play(episodes, seed, make_agent))
        for name in AGENTS:
            report(f"  {name}", played[name])
        for name in list(AGENTS)[:-1]:
            compare(name, played["gridrisk"], played[name])
