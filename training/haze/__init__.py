"""The network that weighs the elements of a plane's haze."""
