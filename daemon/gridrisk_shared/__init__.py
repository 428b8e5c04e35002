"""What both the library and the daemon need. It may import the adapters and the engine.

grids          a grid's file, with what the configuration adds to it
config         the settings of all commands
child_process  a process that runs the engine, behind typed requests and replies
wording        figures and causes, written for a person to read
"""
