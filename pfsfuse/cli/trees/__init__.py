"""Commands for snapshots, clones and quotas. They take paths in a mount, and ask its daemon."""
