"""What every part shares, in NumPy alone: quantities, problems, back ends, verdicts, errors and storage."""
