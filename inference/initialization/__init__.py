"""Starting states. These are searches, not samplers: no draw of theirs is kept."""
