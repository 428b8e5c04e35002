"""Power flows.

- `dc`: the DC power flow of one network, factorised once, with its PTDFs.
- `substitution`: the compiled solves with those factors, which take outages out by compensation.
- `solves_in_lanes`: the same solves for eight cases at once.
- `lodf`: the update of flows that are already known after an outage, for screening many.
- `cuts`: which outages can split an island.
- `topology`: the islands and flows that a set of outages leaves.
- `contingencies` and `successive_outages`: N-1 flows in bulk, and flows as branches open one by one.
- `ac_equations`: what the AC power flow solves. `ac_branches`, `ac_schedule` and `ac_sources` give its terms.
- `ac`: its solution for a whole grid. `ac_newton` solves one island, on the solver that `lightsim` loads, and
  `ac_shunts` switches shunts between solves.
- `ac_batch`: the compiled solver of the same equations, for many states at a time.
- `ac_loading` and `ac_sensitivities`: the loadings at a solution, and their derivatives.

It may import `network`.
"""
