"""Fits and their verdicts, standard errors, profiles, residuals and MCMC."""
