"""Preventive plans: switching and re-dispatch that make contingencies curable before they happen.

| file | job |
|---|---|
| `outlook` | which contingencies are not curable, now or once a plan is complete |
| `redispatch` | the re-dispatch that holds all of them at once, after one switching |
| `search` | the switching to try |
| `planner` | the stages of an advice, and what its plans say |
"""
