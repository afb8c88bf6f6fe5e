"""Named cell types: where their borders lie, which type each event is called, and the fit that holds to that."""
