"""Turns each FUSE request into calls of the client."""
