"""The store of results: its columns, its files, and which of them belong together."""
