"""The AC power flow of many states at a time: a damped Newton's method, with one island in each lane.

It solves `ac_equations`. All states of a grid have a Jacobian of the same pattern, since an outage is an
admittance of zero, and a dead bus or a held voltage only changes the diagonal. So eight Jacobians are
factorised together, in one order and without pivoting. The factors only steer, and are in single precision.
The mismatch decides, and is in double precision.

- `network`: what is laid out once for a grid. `subnetwork`: the buses that are factorised together.
- `cases`: what is asked and what is answered. `flows`: the branches' flows at an answer.
- `tables`: the lanes' numbers. `jacobian` and `steps` compute on all lanes at once.
- `island_flow`: one island in its lane. `controls`: its reactive limits, slack, shunts and DC links.
- `decisions`: when a lane steps, backs off or ends. `newton` has `solve_cases`, which keeps the lanes filled.
"""
