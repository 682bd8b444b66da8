"""Several images of one scene: their registration, time lapses, and channels in register."""
