"""The gates of FlowJo workspaces and Gating-ML files, read through FlowKit."""
