"""Run the command line as `python -m nmsgarment`."""

from nmsgarment.cli import command

command()
