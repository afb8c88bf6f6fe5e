"""`compare`: what differs between the groups of a study."""
