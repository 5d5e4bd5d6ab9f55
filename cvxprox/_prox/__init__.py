"""The proximal step that every method takes: its distance, its statement and its solution."""
