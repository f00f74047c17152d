"""S3 on the wire: signatures, bodies, checksums, XML and errors. Nothing here touches the file system."""
