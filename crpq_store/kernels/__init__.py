"""Compiled loops over integer arrays and bytes. They know no query tree and no store."""
