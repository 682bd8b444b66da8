"""The adaptive method on stacks: Richardson-Lucy iterations with local weights of smoothing."""
