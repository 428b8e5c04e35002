"""The cascade simulators.

- `simulator`: one interval of the tree's DC model, in the steps of docs/model.md. It uses `failure_rates`,
  `protection`, `redispatch`, `execution` and `takeover`, and works on the states of `state`.
- `batched`: the same steps for many intervals at a time, compiled. Searches run this one.
- `tape`: what an interval did, so that it can be differentiated or told.
- `relay`: the deterministic relay cascade of the N-k study.
- `ac`: the AC multi-timescale simulator.
- `event_log`: what happens in one cascade, in terms that all three share.

The derivative of each step stands beside that step. A change to one needs a change to the other.
It may import `opf`, `model`, `powerflow` and `network`.
"""
