"""From events to a grid's present state.

`applier` adds events up, and `grid_state` holds the newest report on each element, with the help of
`columns`, `statuses`, `switching_log`, `flows`, `magnitudes`, `reactive`, `conditions` and `limits`.
`stored_state` saves and restores it. `equipment` holds the taps and shunts, from `steps` and from a
snapshot's `file_values`. `incidents` says which outages are still initial, `doubts` which statuses are in
doubt, `supply` which loads are dark, and `silence` how much of the grid is no longer measured. `assessed`
says, by the `drift` of its loadings, whether a result's state still stands. They never wait.

Only `store`, which keeps the state in step with the journal, has a lock and a thread.

This package may import `config`, `grids`, the adapters and the engine, but nothing that loads numba.
"""
