"""What one search hands to the next.

`warm_start` and `checkpoint` hand over a graph or its hints. If `nearness` allows, `carry` hands over the
estimate too, by a `replay` of some `loss_paths`.
"""
