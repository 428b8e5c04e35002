"""The hours ahead: each step of a schedule as a state of the grid, and a verdict on each planned outage.

| file | job |
|---|---|
| `job` | the inputs, and the work of one step, which can be sliced or run as a study's chunk |
| `scheduled_grid` | the grid at one step |
| `following` | how the units without a column follow the load |
| `shunts` | how the capacitors follow it |
| `state` | the violations, the N-1 list and the risk of one state |
| `judgement` | what a planned outage adds to one state, and the plan that makes it possible |
| `verdicts` | from the steps to each outage's verdict and its best window |
| `results` | what users receive |

The last two load no compiled code.
"""
