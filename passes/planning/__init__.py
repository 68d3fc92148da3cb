"""The planner. Each module answers the question in its first line, and docs/architecture.md has a map of them."""
