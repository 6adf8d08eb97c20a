"""The pages: rendered on the server, with no scripts and nothing from the internet."""
