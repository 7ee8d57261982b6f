"""Models beside each other, and beside direct estimates."""
