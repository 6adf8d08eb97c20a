"""The site file, and the capacity tables that it names."""
