"""Carrying a plan out on a pypowsybl network, switch by switch, as a control room would."""


def bare(name):
    return name.partition(":")[2]


def carry_out(network, actions):
    for action in actions:
        element = bare(action.element)
        if action.kind in ("open", "close", "split"):
            _switch(network, action)
        elif action.kind == "shift":
            network.update_phase_tap_changers(id=element, tap=action.to_tap, regulating=False)
        elif action.kind == "dc":
            is_forward = action.to_mw >= 0
            mode = "SIDE_1_RECTIFIER_SIDE_2_INVERTER" if is_forward else "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
            network.update_hvdc_lines(id=element, target_p=abs(action.to_mw), converters_mode=mode)
        elif action.kind == "tap":
            network.update_ratio_tap_changers(id=element, tap=action.to_step, regulating=False)
        elif action.kind == "shunt":
            network.update_shunt_compensators(id=element, section_count=action.to_step)
        elif action.kind == "voltage":
            _set_voltage(network, element, action.to_pu)
        elif action.kind == "trip":
            network.disconnect(element, operate_disconnectors=True, operate_fictitious=True)
        elif action.element.startswith("gen:"):
            table = "batteries" if element in network.get_batteries(attributes=[]).index else "generators"
            before_mw = getattr(network, f"get_{table}")(id=element).target_p.iloc[0]
            after_mw = before_mw + action.to_mw - action.from_mw
            getattr(network, f"update_{table}")(id=element, target_p=after_mw)
        else:
            load = network.get_loads(id=element).iloc[0]
            share = action.to_mw / action.from_mw
            network.update_loads(id=element, p0=share * load.p0, q0=share * load.q0)


def _set_voltage(network, element, to_pu):
    """All the units and SVCs that hold the same bus follow."""
    tables = {
        name: getattr(network, f"get_{name}")(all_attributes=True)
        for name in ("generators", "static_var_compensators")
    }
    bus = next(table.regulated_bus_id[element] for table in tables.values() if element in table.index)
    level = network.get_buses(id=bus).voltage_level_id.iloc[0]
    target_kv = to_pu * network.get_voltage_levels(id=level).nominal_v.iloc[0]
    for name, table in tables.items():
        if followers := list(table.index[table.regulated_bus_id == bus]):
            getattr(network, f"update_{name}")(id=followers, target_v=[target_kv] * len(followers))


def _switch(network, action):
    for each in action.switches or [action]:
        element = bare(each.element)
        if action.switches or element in network.get_switches(attributes=[]).index:
            network.update_switches(id=element, open=each.kind == "open")
        else:
            # A relay has opened a line that has no breaker of its own.
            assert each.kind == "open"
            take_out(network, element)


def take_out(network, branch):
    """Open the nearest switches of any kind at both ends of a branch."""
    network.disconnect(branch, operate_disconnectors=True, operate_fictitious=True)
