"""Signed checkpoints, proofs for outsiders, and the check of everything that is stored."""
