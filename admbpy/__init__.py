"""Statistical models for fisheries and ecology, on JAX."""

from admbpy import _startup

_startup.configure()
