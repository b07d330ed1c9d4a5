"""Sparsity, factorisation, and the marginal objective with its derivatives."""
