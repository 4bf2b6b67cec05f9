"""From a table to a checked model of its mean, and to the effect of each variable."""
