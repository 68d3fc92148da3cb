"""Prints the example networks as the pieces of one file."""

from pathlib import Path

networks = sorted((Path(__file__).parents[2] / "Inputs").glob("*.tn"))
print(*(path.read_text("utf-8") for path in networks), sep="// -----\n")
