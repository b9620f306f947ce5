"""Ready-made applications. `catalogue` lists them, and `declaration` says how to describe one."""
