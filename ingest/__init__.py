"""Turn files as people save them into events of the ledger.

`import_files` is the way in. A file passes through the folders in this order: `files` (bytes to a grid of text),
`sheets` (a grid to headed columns), `layouts` (saved instructions), `mapping` (columns to the fields of a kind) and
`values` (cells to typed values). `cells` reads single headings and cells for all of them. `records` takes named
values from a form or a program, and `site` reads the site file.
"""
