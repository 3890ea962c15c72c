"""The language server for `.crpq` files. Run it as `crpq-lsp`."""
