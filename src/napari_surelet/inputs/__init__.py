"""From loose arguments to exact ones, or to an error that says what is wrong with them."""
