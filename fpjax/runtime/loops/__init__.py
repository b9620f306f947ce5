"""The ways to run one loop over many jobs. `batched_loop` chooses among them."""
