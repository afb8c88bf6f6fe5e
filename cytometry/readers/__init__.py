"""From any source to raw events."""
