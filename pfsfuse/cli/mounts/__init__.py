"""Commands that mount, or act on a path in a mount."""
