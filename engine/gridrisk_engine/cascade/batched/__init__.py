"""The simulator that searches run: many intervals at a time, in compiled code, on any number of threads.

- `state`: the states of `cascade.state` as records, and the way from the one kind to the other.
- `model`: the arrays of a `SystemModel` as a record, and the caches that all threads share.
- `interval`: an interval while it is being simulated.
- `protection` and `commands`: steps 3 and 5 of an interval.
- `simulator`: the five steps in their order. Start there.

Balancing, flows, the LP and execution are the kernels of `cascade.simulator`. The rest is written twice: the
order of the steps, the queue, the relays' test and the sum of the lost load. So a change to one of those
needs a change to both simulators. tests/engine/cascade/test_batched.py compares them.

Each step is one kernel that runs through the whole batch. A kernel holds the code of all that it calls, so
one kernel for everything would take several times as long to compile.
"""
