"""Decompositions, with a module for each model. The sparse work of a step is one `einsum`."""

# Pickles of format version 1 look for these two here.
from const.decompositions.cp import CP
from const.decompositions.tucker import Tucker

__all__ = ["CP", "Tucker"]
