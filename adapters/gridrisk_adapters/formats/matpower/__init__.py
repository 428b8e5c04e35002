"""MATPOWER case files: the part of MATLAB that they are written in, read without running it."""
