"""The layouts that a mount can write, for the tests and scripts that run in each."""

LAYOUTS = ("plain", "layered")


def layout_options(layout):
    """Returns the mount's options for a layout: none for the default, which older versions then accept too."""
    return [] if layout == "plain" else ["--layout", layout]
