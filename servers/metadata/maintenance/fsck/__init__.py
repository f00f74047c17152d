"""fsck, scrub, and the collection of objects that no file names."""
