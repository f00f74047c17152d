"""The file system without a kernel: tokens, block cache, harvester, flusher and striped I/O."""
