"""Blocks that several files or snapshots have in common: layers, clones, and freeing what nobody reads."""
