"""What small networks, trained on simulated images, make of a sample before any fit."""
