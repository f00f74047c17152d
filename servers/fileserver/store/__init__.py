"""Versioned, checksummed blocks of objects in a native directory."""
