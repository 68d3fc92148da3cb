"""The five intermediate representations, in the order of lowering: tn, sched, cin, loop, imp."""
