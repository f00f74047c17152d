"""Long jobs that an operator starts: fsck, scrub and backup."""
