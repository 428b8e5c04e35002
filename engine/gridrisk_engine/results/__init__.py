"""The results that users receive, as frozen dataclasses. docs/reference/results.md describes every field.

Their attributes are public: none may go or change its meaning. A field that is added needs a default, so that
results which an earlier release stored can still be read. This package imports nothing else of the engine.
"""
