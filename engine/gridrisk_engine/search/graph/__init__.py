"""The explored part of the tree. `graph` stores it, with `nodes` and `rows`, and `evaluation` sums it."""
