"""The lowest layer, which has pytrees, checks of settings, linear algebra and the clock."""
