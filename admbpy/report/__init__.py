"""A fit and its diagnostics as one HTML file."""

from admbpy.report.write import write_report

__all__ = ["write_report"]
