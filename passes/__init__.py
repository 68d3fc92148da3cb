"""The passes and their manager."""
