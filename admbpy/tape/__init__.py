"""The back end that compiles nothing for each model: a scalar tape, run by kernels that serve every model."""
