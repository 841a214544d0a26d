"""What `jaxsketch run` does once its flags are parsed. It is not a public API."""
