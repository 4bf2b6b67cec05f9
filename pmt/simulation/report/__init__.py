"""From stored results to measures of performance, figures, tables and a page."""
