"""The network as data: its elements, their names, its islands, and the checks that every grid goes through.

- `elements`, `controls` and `parameters` hold the `Grid` and its parts.
- `names` finds an element from the text that a user writes, and `matching` finds it in another model.
- `telemetry` converts a SCADA system's kV, amperes and steps, and `measurements` holds voltages and currents.
- `validation` refuses or corrects impossible values.
- `set_points` moves tap changers and DC links.
- `islands` finds islands and bridges, and `layout` places the buses on a diagram.

This package solves no power flow. It may import only `arrays`, `errors` and `results`.
"""
