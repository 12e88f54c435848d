"""Sums and compositions of regularisers: how they are taken apart, and their proxes."""
