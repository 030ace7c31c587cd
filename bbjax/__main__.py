"""`python -m bbjax`."""

from bbjax.cli import run

if __name__ == "__main__":
    run()
