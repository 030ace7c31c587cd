"""The command line. No module here imports JAX until a command runs."""

from bbjax.cli.app import main as main
from bbjax.cli.app import run as run
