"""The client's data path: reads, writes and commits, between the block cache and the file servers."""
