"""The solver that `solve` uses when it is given no optimiser."""
