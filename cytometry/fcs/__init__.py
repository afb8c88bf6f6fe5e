"""The FCS format: its segments, a reader and a writer."""
