"""Ways to run one epoch: with an optimiser in `stepping`, and without one in `default` and `untuned`."""
