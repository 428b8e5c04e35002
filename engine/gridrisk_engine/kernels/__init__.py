"""The support of compiled code. Only this package uses numba's internals, and it knows nothing of grids.

`decorators` makes a function a kernel. `disk_cache` keeps its machine code under a hash from `digests`.
docs/architecture.md says what the other files give to kernels.
"""
