"""`Findings` as words, figures and files."""
