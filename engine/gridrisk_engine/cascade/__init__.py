"""The cascade simulators.

- `simulator`: the tree's model, and the order of the five steps of docs/method/model.md. Start there.
- Each step is compiled, and runs through a whole batch of `intervals`: `events` (steps 1 and 2), `protection`
  (3), `takeover` and `queueing` (4), and `commands` (5), which uses `redispatch` and `execution`.
- `flow_solver`: what protection asks of a solver of the flows. `dc_solver` and `ac_solver` are the two.
- `failure_rates`: how likely each event is after a state. `timing`: several outages within one interval.
- `state`: a state as Python holds it. `state_records` and `model_record` are what kernels hold.
- `tape`: what an interval did, so that it can be differentiated or told.
- `relay`: the deterministic relay cascade of the N-k study.
- `ac`: the AC multi-timescale simulator.
- `event_log`: what happens in one cascade, in terms that all three simulators share.

The derivative of each step stands beside that step. A change to one needs a change to the other.
It may import `opf`, `model`, `powerflow` and `network`.
"""
