"""Figures, tables and verdicts, made from the summaries alone."""
