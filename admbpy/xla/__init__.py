"""The back end that compiles each model with XLA, and everything that is aimed at that compiler."""
