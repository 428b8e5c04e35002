"""Plain sampling of whole paths: the baseline that stores nothing and guesses nothing."""

import numpy as np

from gridrisk_engine.cascade.chances import chances
from gridrisk_engine.tree.batch import Batch
from gridrisk_engine.tree.estimate import blind_spot
from gridrisk_engine.tree.search import Search
from gridrisk_engine.tree.walks import Step, Walk
from gridrisk_engine.work import Work

_FIRST_PATHS, _MOST_PATHS = 50, 2000


class MonteCarloSearch(Search):
    method = "monte-carlo"

    def _work(self) -> Work:
        survey, paths = self.survey, _FIRST_PATHS
        while True:
            batch = self._open(Batch(survey, 1.0, blind_spot(survey, np.inf)))
            for _ in range(paths):
                steps = self._path()
                outcomes = np.array([(step.loss_mw, step.cost, step.loss_mw) for step in steps])
                batch.record(
                    Walk(0, self.root, steps), (outcomes * survey.durations).sum(axis=0), [1.0] * len(steps)
                )
                yield
            self._end_round()
            paths = min(paths * 3 // 2, _MOST_PATHS)
            if not self.graph.expected_failures[self.root] and self.simulator.is_settled(
                self.immediate.state
            ):
                # Nothing can ever happen, so no amount of sampling would use up a budget of transitions.
                self.graph.expand(self.root, self.model.no_outage, 1.0)
                return

    def _path(self) -> list[Step]:
        state, steps = self.immediate.state, []
        stress, probability, cumulative = None, np.empty(0), np.empty(0)
        for draw in self._random.random(self.model.levels).tolist():
            if state.stress is not stress:
                stress, probability = state.stress, chances(self.model, state.stress)[0]
                cumulative = probability.cumsum()
            event = int(cumulative.searchsorted(draw * cumulative[-1], side="right"))
            reached, loss_mw, cost, causes_mw = self.simulator.step(state, event)
            steps.append(Step(state.stress, event, float(probability[event]), loss_mw, cost, causes_mw))
            state = reached
        return steps
