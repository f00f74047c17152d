"""The S3 interface. `app` routes a request to one of the `operations`, which read it through `protocol` and
act on the file system through `store`."""
