"""How buckets, objects and multipart uploads lie in the file system."""
