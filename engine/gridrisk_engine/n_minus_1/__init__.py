"""The N-1 analysis: what each contingency would leave, in AC and before any relay acts.

| file | job |
|---|---|
| `listing` | which contingencies are checked |
| `flows` | the flows and voltages after each of them |
| `analysis` | the violations that each causes, and the list in its order |
"""
