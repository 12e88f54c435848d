"""The methods, as optax transformations. They are public at the top level of `jaxprox`."""
