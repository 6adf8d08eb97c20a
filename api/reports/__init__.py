"""Statements, certificates and journals as files, and the charts in them."""
