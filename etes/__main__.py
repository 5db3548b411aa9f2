"""`python -m etes`, for where the `etes` script is not on the path."""

from etes.cli import main

if __name__ == "__main__":
    main()
