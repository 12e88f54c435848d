"""The `Regularizer` contract, and the templates from which the operators are made."""
