"""The mount: pyfuse3 handlers over the client, the kernel's caches, and the daemon's life cycle."""
