"""The ways in: the command line, HTTP, the pages and the nightly job. The rules live in the other packages."""
