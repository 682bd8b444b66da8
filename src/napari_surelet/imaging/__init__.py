"""Image formation: linear operators from a scene to the pixels that record it."""
