"""Preventive re-dispatch: the risk gradient, the RM programme and the IRM loop."""
