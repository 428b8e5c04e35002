"""What control rooms already have, turned into gridrisk's events.

    point_map    the table from a utility's tags to elements and quantities
    readings     plain `tag, value, time, quality` messages
    breakers     the last position of each breaker, and whether that leaves an element in service
    translation  from readings, through a point map, to events
    scans        how the values of many readings share events
    opcua        a secure connection to an OPC UA server; `opcua_session` subscribes to its nodes
    snapshots    from a state estimator's file to a grid and a state event
    case_time    the time that such a file says its state is for
    folder       the files of a watched folder

This package builds on others: it may import `formats`, `events`, `storage`, `common` and the engine.
"""
