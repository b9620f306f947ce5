"""The fpjax command."""
