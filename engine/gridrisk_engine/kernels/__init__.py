"""The support of compiled code. Only this package uses numba's internals, and it knows nothing of grids.

- `decorators` makes a function a kernel. `compiler` is numba's, without the steps that kernels do not need.
- `disk_cache` keeps a kernel's machine code under a hash from `digests`. `progress` counts those compiled.
- `records` are objects with named fields, declared like dataclasses, which Python can hold too.
- `lanes` are eight numbers that are computed as one, for eight solves at a time.
- `threads` runs kernels. `shared_cache` is a cache that they all use without waiting.
- `keys` gives its keys, and each rollout's random numbers.
"""
