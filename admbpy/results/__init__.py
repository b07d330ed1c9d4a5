"""What users hold after a fit, a chain or a sweep, and how it is displayed."""
