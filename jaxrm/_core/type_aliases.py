"""Names for dictionaries whose values have a different type under each key.

Standard library only, so that the command line and the file readers need not wait for JAX.
"""

from typing import Any

Json = dict[str, Any]  # an object of JSON or a table of TOML
Keywords = dict[str, Any]  # arguments to pass on with **
