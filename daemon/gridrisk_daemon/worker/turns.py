"""How the live worker's time is divided between the risk, the advice and new states.

The engine's `plans/stages.py` divides the advice's own time.
"""

SLICE_S = 0.05
"""The longest that new measurements wait for the worker."""
TURN_S = 0.005
"""The longest that an outage waits for the worker."""
URGENT_ADVICE_TURNS = 3
"""An overload's best plan matters more than a narrower interval, so it has so many turns to one."""
FIRST_RISKS_SHARE = 0.25
"""Under a fast feed, first risks may take this share of the worker's time. The rest refines and advises."""
RISKS_SHARE = 0.5
"""While results stay current, a risk is being worked out for this share of the time at most."""
