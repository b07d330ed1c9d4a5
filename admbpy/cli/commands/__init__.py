"""One module for each command, with a function `run(options)` that returns the exit status."""
