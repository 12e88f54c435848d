"""Textbook routines on plain functions and vectors. They know nothing of problems or regularisers."""
