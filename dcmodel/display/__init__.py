"""Words, tables, progress and marks. It knows none of our types, and loads extras on first use."""
