"""The child processes that run the engine, and the daemon's way of asking them.

The daemon's own process imports only `client`, `handlers`, `replies` and `single_line`. The others load
numba, and run only in a child. This package may import `state`, the adapters and the engine.
"""
