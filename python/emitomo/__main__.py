"""Lets `python -m emitomo` run the command line."""

import sys

from ._cli.main import program

sys.exit(program())
