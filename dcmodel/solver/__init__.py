"""The paper: its loop, its state and the classic method. It never sees the graph."""
