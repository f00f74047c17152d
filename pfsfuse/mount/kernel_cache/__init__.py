"""What the kernel has cached of a mount, and how a revocation takes it back."""
