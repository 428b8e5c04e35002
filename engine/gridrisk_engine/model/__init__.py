"""A grid and its settings, laid out as the arrays that simulations and linear programmes work on.

- `layout`: `ModelLayout`, which holds those arrays.
- `protected_layout`: `ProtectedLayout`, which adds `timed_limits`, `interfaces`, `relays` and `schemes`.
  `scheme_table` lays the schemes out, and `flow_sums` adds up the flows that interfaces and schemes watch.
- `system`: `SystemModel`, which adds the flows and loadings of an operating point.
- `operating_point`: what is out of service, and every power.
- `outage_events`: what can fail, alone or together, and its background rate. `event_tables` has the same
  for kernels.
- `load_factors`: the load curve.
- `balance`: how an island meets a deficit or a surplus.
- `anchor`: the real flows of the given state, from `measurement_check` and `given_ac_flow`.
- `present_flows`: the real flows after the initial outages.
- `anchored_flows`: how real flows follow further outages.
- `ac_system`: the AC power flow of an operating point.
- `base_case`: what `check` reports about the given state.

It may import `network` and `powerflow`.
"""
