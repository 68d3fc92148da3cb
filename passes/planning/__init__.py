"""The planner. Each module answers one question, and docs/architecture.md defines the words that they use.

which tree?             trees (exact) and paths (for large networks) each give a splitting.Tree; repeats
how many entries?       sparsity
how long does it take?  costs, nests (loops and reads), stores (writes), routes (without a compiler)
what is compiled in?    extents
which blocks?           tiles
which schedule?         orders, formats, search; constraints and bounds say what is legal
"""
