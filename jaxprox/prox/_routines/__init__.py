"""The numerical routines behind the operators. They know no particular operator."""
