"""A small node-breaker grid for the console's tests."""

NASTY = "</text><img src=x onerror=document.title='run'>&name=#"


def hub_network(hub_name="Hub"):
    """Return a pypowsybl network in which West sends 300 MW through a hub to East, directly and by South.

    The direct line takes two thirds, which overloads it. The hub has two busbars and a closed coupler. Parted
    with one line from West on each, they leave the direct line five ninths. A spare line is switched off.
    """
    import pypowsybl

    network = pypowsybl.network.create_empty()
    used_nodes = {}
    for key, name in {"W": "West", "H": hub_name, "S": "South", "E": "East"}.items():
        network.create_substations(id=key, name=name)
        network.create_voltage_levels(
            id=f"{key}6", substation_id=key, topology_kind="NODE_BREAKER", nominal_v=225.0
        )
        for node in range(2 if key == "H" else 1):
            busbar = {"id": f"{key}_BB{node + 1}", "name": f"BB{node + 1}"}
            network.create_busbar_sections(**busbar, voltage_level_id=f"{key}6", node=node)
        used_nodes[key] = 1

    def switch(key, name, kind, node1, node2, is_open=False):
        ends = {"voltage_level_id": f"{key}6", "node1": node1, "node2": node2}
        network.create_switches(id=f"{key}_{name}", name=f"{key}   {name}", kind=kind, open=is_open, **ends)

    def bay(key, name, busbar=0, is_open=False):
        """Add a feeder's disconnectors and its breaker, and return its node."""
        node = used_nodes[key] = used_nodes[key] + 2
        for each in range(2 if key == "H" else 1):
            switch(key, f"{name}_D{each + 1}", "DISCONNECTOR", each, node - 1, each != busbar)
        switch(key, f"{name}_B", "BREAKER", node - 1, node, is_open)
        return node

    lines = [("WH1", 30, 400), ("WH2", 30, 400), ("HE", 10, 180), ("HS", 10, 150), ("SE", 10, 150)]
    for name, ohms, limit_mva in [*lines, ("WE", 3000, 400)]:
        ends = {}
        for side, key in enumerate(name[:2], 1):
            node = bay(key, name, int((key, name) == ("H", "HS")), is_open=name == "WE")
            ends |= {f"voltage_level{side}_id": f"{key}6", f"node{side}": node}
        network.create_lines(id=name, r=ohms / 1000, x=float(ohms), **ends)
        limit = {"name": "permanent", "type": "APPARENT_POWER", "acceptable_duration": -1}
        network.create_loading_limits(element_id=name, side="ONE", value=float(limit_mva), **limit)
    switch("H", "COUPLER_D1", "DISCONNECTOR", 0, 50)
    switch("H", "COUPLER", "BREAKER", 50, 51)
    switch("H", "COUPLER_D2", "DISCONNECTOR", 51, 1)
    network.create_generators(
        id="G",
        voltage_level_id="W6",
        node=bay("W", "G"),
        min_p=0.0,
        max_p=500.0,
        target_p=300.0,
        target_v=230.0,
        voltage_regulator_on=True,
    )
    network.create_loads(id="L", voltage_level_id="E6", node=bay("E", "L"), p0=300.0, q0=0.0)
    return network
