"""Plans for a control room: switching first, re-dispatch next, shedding last.

`stages` lists every step of an advice, with its time. Those of the plans are methods of `planner`, which can
be read at any moment, and which uses these in turn.

1. `beam_search` combines the switching actions that `screening` finds promising, by LODFs and BSDFs.
2. `relief` completes each combination, a `switching`, with the least re-dispatch.
3. `ac_review` solves the outcome in AC, and `relief` repairs it if it fails.
4. `risk` ranks the plans by the risk of cascades, and IRM tunes the best.
5. `exposure` finds the new single outages that each would not withstand.
6. `suggestion` makes a plan without switching of each target that IRM finds.
7. `report` puts each plan into words, and `advice_report` puts the whole advice together.

Each kind of control action is one class in `actions`. `situation` says which may be used, and `requests`
reads a user's own plan. This package may import `advice` and all that it imports.
"""
