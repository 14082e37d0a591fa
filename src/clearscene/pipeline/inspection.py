"""What `clearscene info` prints."""

from collections.abc import Mapping
from typing import Any

from clearscene.io.reading import open_archives
from clearscene.pipeline.recipe import load_recipe


def describe_inputs(keys: Mapping[str, Any]) -> str:
    """`keys` are a recipe's reading keys, checked in the same way."""
    recipe = load_recipe({**keys, "output": "unused"})
    archives = open_archives(recipe.inputs, recipe.read_options())
    return "\n\n".join(archive.describe() for archive in archives)
