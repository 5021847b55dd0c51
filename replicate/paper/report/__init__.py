"""The report of a reproduction: one HTML file that needs no network."""

from replicate.paper.report.page import write_report

__all__ = ["write_report"]
