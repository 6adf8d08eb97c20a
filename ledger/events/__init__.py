"""The vocabulary: measurements, site facts and corrections."""
