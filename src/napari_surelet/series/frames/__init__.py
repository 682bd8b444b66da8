"""Many frames of one scene: how each lies on the first, what differs in it, and their mean."""
