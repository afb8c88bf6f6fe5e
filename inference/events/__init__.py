"""Event arrays on devices, and the loop that passes over them."""
