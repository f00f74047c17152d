"""The FUSE device and its request loop: all that leans on the insides of pyfuse3 or libfuse."""
