"""Implicit derivatives of the default solver's answers."""
