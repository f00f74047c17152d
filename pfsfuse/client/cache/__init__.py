"""What a client keeps in memory: inodes, names and blocks."""
