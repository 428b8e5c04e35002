"""Kafka through aiokafka. `cluster` connects and writes, `tokens` logs in by OAuth, `topics` creates
and checks topics, and `reading` consumes.

This package may import the engine and `gridrisk_adapters.common`.
"""
