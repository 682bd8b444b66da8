"""The networks that inspect an image before anything is estimated from it."""
