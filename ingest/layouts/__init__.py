"""Layouts: saved instructions for reading the files of one source."""
