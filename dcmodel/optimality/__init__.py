"""Deciding a status, and the evidence for it."""
