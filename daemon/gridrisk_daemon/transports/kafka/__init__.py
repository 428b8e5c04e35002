"""The Kafka transport. Daemons form a consumer group, and each grid is served by one of them.

`transport` is what the server sees, `membership` stays in the group, `partitions` reads and serves the
assigned partitions, `progress` keeps their offsets, and `snapshots` hands a grid's state from one
daemon to the next.
"""

NAME = "kafka"
