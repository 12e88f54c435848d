"""What is built on `solve`. Its public names are at the top level of `jaxprox`."""
