"""Epochs of an optax optimiser: the plain one, and faster ones with the same iterates."""
