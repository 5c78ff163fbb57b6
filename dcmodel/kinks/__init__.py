"""One class for each kind of kink."""
