"""Results laid out as tables for the terminal."""
