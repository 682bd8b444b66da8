"""What is said about an image: its axes, its units, its fingerprint and versioned JSON."""
