"""The runtime for trained networks, and their weights."""
