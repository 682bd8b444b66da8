"""From the scene that any method gives to the output: its residual, colours and resolution."""
