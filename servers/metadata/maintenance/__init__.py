"""fsck, scrub, backup, restore, and the collection of orphaned objects."""
