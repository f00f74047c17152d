"""Snapshots in the database: which there are, and the old rows that they show."""
