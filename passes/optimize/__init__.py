"""loop to loop: small rewrites, each with a flag of its own."""
