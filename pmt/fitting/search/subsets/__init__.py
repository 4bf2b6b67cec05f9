"""The search for the best subset of the columns, each fitted without a penalty."""
