"""How Python calls a compiled run."""
