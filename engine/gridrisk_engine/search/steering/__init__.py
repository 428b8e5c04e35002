"""Where the search looks next. That changes how soon an estimate is good, and never what it estimates.

`islanding`, `screening`, `severity`, `impacts` and `hints` each say which events matter. `proposal` puts them
together. `draws` samples by the result, and `expansion` grows the graph by it.
"""
