"""The child processes that run the engine, and the typed messages that the daemon exchanges with them.

The daemon's own process imports only `client`, `requests`, `replies` and `single_line`. The others load
numba, and run only in a child. This package may import `state`, the adapters and the engine.
"""
