"""The driver. Its public names are at the top level of `jaxprox`."""
