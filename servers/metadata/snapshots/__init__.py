"""Taking, scheduling, listing and deleting snapshots."""
