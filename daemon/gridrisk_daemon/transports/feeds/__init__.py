"""Feeds from what control rooms have. Each is a transport that only brings events in.

`points` lets every transport take plain readings through a point map, `opcua` subscribes to such readings,
and `folder` takes a state estimator's files. They may import what any transport may.
"""

OPC_UA = "opcua"
"""That feed's name in the journal and in metrics."""
