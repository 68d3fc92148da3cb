"""imp to imp: general rewrites of loops. Each carries out one directive, and they compose."""
