"""`python -m crpq_store` is the `crpq` command."""

from crpq_store.cli import main

if __name__ == "__main__":
    main()
