"""The software's version, and that of its results."""

__version__ = "0.2.0"

# Part of every product's identity: raise it when a change alters the numbers, so that archives reduce anew.
ALGORITHM_VERSION = 2
