"""Choosing a tree and a schedule: what is legal (Z3), what it would cost, and the search between the two."""
