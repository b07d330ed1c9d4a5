"""A function traced by JAX, as a list of equations; and every use of JAX's private modules."""
