"""CSV tables that add to a grid.

`sheet` reads a file into rows, and `cells` checks columns and values. `parameters` holds the values of single
elements and the load curves, `common_mode` the outages that come together, and `actions` what plans may use.
`timed_limits`, `interfaces`, `schemes` and `accepted` say what binds the grid beside its ratings.
`outage_log` and `loading_log` read the histories for a calibration, with `log_columns` and `dates`.

This package may import the engine and `gridrisk_adapters.common`.
"""
