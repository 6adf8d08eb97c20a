"""Figures and phrases for people, shared by the terminal, the pages and the reports."""
