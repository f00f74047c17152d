"""Crash safety: the journal, its checkpoints, and recovery at start."""
