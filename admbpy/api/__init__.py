"""The classes that users hold: models and their results."""
