"""All that is said about a file of queries. `crpq check` and the language server both show it."""
