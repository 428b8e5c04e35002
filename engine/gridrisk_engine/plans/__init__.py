"""Plans for a control room: switching first, re-dispatch next, shedding last.

`stages` lists every step of an advice, with its time. Those of the plans are methods of `finder` and of
`planner`, which can be read at any moment. They use these in turn.

1. `beam_search` combines the switching actions that `screening` finds promising, by LODFs and BSDFs.
2. `relief` completes each combination, a `switching`, with the least re-dispatch.
3. `few_calls` makes that practical: a `programme` with `integers`, within the allowed `moves`.
4. `ac_review` solves the outcome in AC. While `violations` stay, `ac_limits` gives the programme rows and
   `voltage_controls`, and `collapse` finds a solution to start from.
5. `security` counts the contingencies that each plan leaves not curable, and `risk` gives its cascade risk.
   `candidates` ranks them, and IRM tunes the best.
6. `suggestion` makes a plan without switching of each target that IRM finds.
7. `report` and `obstacles` put each plan into words, and `advice_report` puts the whole advice together.

Each kind of control action is one class in `actions`. `situation` says which may be used, and `requests`
reads a user's own plan. This package may import `advice` and all that it imports.
"""
