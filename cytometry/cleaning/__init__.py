"""Flagging the events that are not live single cells, or that were acquired while the flow was unstable."""
