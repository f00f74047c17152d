"""The FUSE device, its wire format and its request loop. Only `binding` uses pyfuse3 and libfuse."""
