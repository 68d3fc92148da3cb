"""The planner for operands that are made of dense blocks.

what does a product of tiles cost?   products
how many entries?                    sparsity
which tree, and how much work?       work, factoring
which sizes of tile?                 sizes
would entries be as fast?            entries
which layout within each tile?       layouts
which loops are shared?              fusion
"""
