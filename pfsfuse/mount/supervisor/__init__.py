"""A mount that outlives its daemon.

The supervisor (`process`, `child`, `control`) is a small process that keeps the FUSE device and starts
daemons. A daemon keeps a `ledger` in shared memory of what the kernel refers to. Its successor reads that
(`takeover`), and has the kernel send the unanswered requests again (`repeats`).
"""
