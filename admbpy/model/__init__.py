"""Declarations and distributions: a class and its data become one pure function."""
