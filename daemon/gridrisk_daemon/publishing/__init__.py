"""What a grid says: its results, whether they are stale, its status, and the queues that transports read.

`health` holds the role and what is wrong, `staleness` decides whether a result is stale, and `publisher`
publishes it. All of it runs on the event loop. It may import `metrics` and `state`, and it knows transports
only by the names it is given.
"""
