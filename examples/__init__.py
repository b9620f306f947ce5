"""Models from the field, one a page. docs/examples.md indexes them."""
