"""The file server: versioned, checksummed blocks on a native file system. See docs/storage.md."""
