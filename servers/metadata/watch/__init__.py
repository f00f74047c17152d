"""The log of changes, and the watchers that follow it."""
