"""Decompositions, with a module for each model. The sparse work of a step is one compiled network."""

# Pickles of format version 1 look for these two here.
from const.decompositions.results import CP, Tucker

__all__ = ["CP", "Tucker"]
