"""The runtime for trained networks, and their weights.

A network is an `architecture.Architecture` and a file of arrays, and `catalog` has those that ship.
`weights` prepares the arrays for a context. `run` then evaluates the layers, with the kernels of
`direct`, `winograd` and `output`.
"""
