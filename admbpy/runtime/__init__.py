"""Where admbpy meets JAX: traced graphs, compiled programs and their cache."""
