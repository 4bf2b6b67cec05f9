"""The paper's hospital-stay example, and the same analysis of any table."""
