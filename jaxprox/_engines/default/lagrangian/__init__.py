"""The proximal augmented Lagrangian method, for sums, constraints and composite losses."""
