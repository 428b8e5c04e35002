"""The estimate of what the graph lacks.

`rollouts` samples it, from the weights of `frontier` and in the `waves` that threads share. `steps` is what
is kept of a rollout. `control_variates`, `batch` and `estimate` turn them into an interval.
"""
