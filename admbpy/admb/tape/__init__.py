"""A model as a list of scalar operations, recorded once and then run as data by small JAX loops."""
