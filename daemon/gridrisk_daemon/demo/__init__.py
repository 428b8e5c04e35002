"""The demonstration: an incident on RTS-96, through the real daemon."""
