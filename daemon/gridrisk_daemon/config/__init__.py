"""The one configuration that all commands share."""
