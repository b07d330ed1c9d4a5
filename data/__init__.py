"""Input tables and published results; README.md gives their sources."""
