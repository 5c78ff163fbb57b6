"""How a solve ended, and the evidence for it."""
