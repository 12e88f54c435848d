"""Steps whose work follows the features in use, for linear models with many."""
