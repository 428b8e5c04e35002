"""Linear programmes over the units' outputs and the loads.

- `least_cost`: the least-cost move that brings every branch within a limit, as one fast function.
- `dual_simplex`: the compiled method that solves it, and proves its answers. Its parts are in
  `simplex_steps`, `long_step` and `segments`.
- `redispatch_lp`: the same LP in HiGHS. It is the fallback, and it takes extra rows and columns.
- `dispatch`: the optimal and the N-1-secure dispatch of a case that has none, by HiGHS.

It may import `model`, `powerflow` and `network`.
"""
