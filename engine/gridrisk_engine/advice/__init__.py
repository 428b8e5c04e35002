"""Preventive re-dispatch by iterative risk management (IRM), after Yao et al. 2018.

- `irm`: the loop, as stages that `plans.stages` runs. It assesses a target (`assessor`, `trials`), takes the
  risk gradient there (`gradient`, `adjoint`), and solves the risk management LP (`rm`) for a better one.
- `practical`: targets that an operator can carry out. `set_points` names them in the operator's terms.

`plans.suggestion` makes plans of what it finds. It may import `search` and all that that imports.
"""
