"""Problems, markets and the environment, and the tools that every layer uses."""
