"""The search of the Markovian tree of cascades: its storage, its bounds and its estimate of the risk.

These words are used throughout:

- An *event* is the outage of one branch or unit in an interval, or no outage. No outage is numbered last.
- A *level* counts the intervals since the initial outages. The *root* is the state at level 0.
- An event's *advance* is 1 if it leads to the next level. In continuous time that of an outage is 0.
- A *node* is a stored state, and an *edge* is an event that has been simulated from a node.
- The *frontier* is the set of events that can follow a node and have no edge yet.
- A *rollout* is a random tree of cascades from the frontier to the horizon.
- Risk has three *measures*: lost load in MW, money, and lost energy in MWh.

Start with `tree_search`, the default method. It stores a `graph`, grows it by `steering`, estimates the rest
by `sampling`, and hands its work on through `reuse`. The other methods are the `baselines`. `base` is what
all methods share, and `cleanup` frees them.

Python steers, and kernels do all the work for each state. Threads run only inside one step of a search. They
read the graph, and write to their own rows, their own rollouts and shared caches. What they find is taken in
by the calling thread, in a fixed order. So a seed gives the same result on any number of threads.

This package may import `cascade` and the layers below it. It touches no file or socket.
"""
