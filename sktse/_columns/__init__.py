"""From X to stage inputs: roles, types, missing rows and encoding."""
