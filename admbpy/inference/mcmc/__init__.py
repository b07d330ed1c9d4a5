"""Markov chain Monte Carlo from an `Optimum`: `run.sample` and `run.extend` make `chains.Chains`."""
