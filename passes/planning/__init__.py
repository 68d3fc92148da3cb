"""The planner. Each module answers one question, and docs/architecture.md defines the words that they use.

which tree?             trees (exact), paths (for large networks), repeats, splitting
how many entries?       sparsity
how long does it take?  costs, nests (loops and reads), stores (writes), routes (without a compiler)
what is compiled in?    extents
which blocks?           tiles
which schedule?         orders, formats, search; constraints and bounds say what is legal
"""
