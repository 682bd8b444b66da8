"""What is particular to the networks that restore planes."""
