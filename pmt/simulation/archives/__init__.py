"""A study in one zip file: its code, configs, results and versions, and a checksum of each."""
