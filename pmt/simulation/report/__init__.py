"""From a summary to figures, tables, findings and a page."""
