"""ADMB's files, flags and template language."""
