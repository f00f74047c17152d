"""The SQL of fsck, the orphan collector, backup and restore."""
