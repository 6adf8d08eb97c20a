"""From bytes to grids of text: encodings, CSV, workbooks and JSON. Nothing here knows what a cell means."""
