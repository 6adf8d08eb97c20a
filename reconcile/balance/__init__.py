"""Stocks, postings and the balance of each scope over a period, with its uncertainty and verdict."""
