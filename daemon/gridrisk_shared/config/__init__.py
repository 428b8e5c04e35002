"""The one configuration that the daemon, the command line and the Python API share.

`schema` and `transports` define its sections, and `loading` reads it from a file, the environment and flags.
"""
