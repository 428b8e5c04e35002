"""The mathematics of gridrisk: arrays in, results out. It has no socket, log or file of data.

Each package imports only those above it in this list.

- `kernels`: the support of code that numba compiles, its cache and its threads.
- `network`: the grid's elements, their names, their validation and their islands.
- `powerflow`: DC and AC power flows, PTDFs and LODFs.
- `model`: a grid and its settings as the arrays that a simulation works on.
- `opf`: the linear programmes that re-dispatch units.
- `cascade`: one interval of a cascade, and the relay and AC simulators.
- `search`: the Markovian tree of cascades, and the estimate of its risk.
- `explain`: paths, breakdowns and the distribution of the loss.
- `advice`: the risk gradient, and iterative risk management (IRM).
- `plans` and `studies`: switching plans for a control room, and planning studies.

`tasks` runs an assessment or an advice in slices of time. This package is internal: the public interface is
the `gridrisk` package.
"""
