"""From a graph that JAX has traced to a tape. This is the only part of `tape` that imports JAX."""
