"""What is particular to the network that restores stacks."""
