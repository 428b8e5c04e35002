"""The daemon, which puts the engine and the adapters together. The public interface is `gridrisk`.

The layers, from the top down. Each may import only those below it, and .importlinter holds that.

    server              starts, supervises and stops the rest
    transports          HTTP, MQTT and Kafka; nothing below knows which of them is in use
    console             the operator's page
    service             wires together the parts that serve one grid
    ingest, scheduling  take events in, and keep the workers on the newest state
    publishing          marks results as current or stale, and hands them to the transports
    worker              all that runs in a child process, behind typed requests and replies
    state               turns events into a grid state, and keeps it on disk

One event loop runs everything but two kinds of work. Each grid has a thread for its disk writes, and child
processes for the engine. The daemon's own process never loads numba, so that it starts quickly.
"""
