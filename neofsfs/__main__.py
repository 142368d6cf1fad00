"""`python -m neofsfs` is the `neofs-mount` command."""

from neofsfs.cli.main import main

if __name__ == "__main__":
    main()
