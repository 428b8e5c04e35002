"""The plan that an operator has taken up. The daemon follows it in the feed, and still sends no command.

`follower` ticks its steps off and adds it to the results, `progress` holds and words how far it has come,
and `checker` has a worker solve the rest. It may import `scheduling` and below.
"""
