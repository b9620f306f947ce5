"""Monte-Carlo sweeps: a scenario, the engine and its workers, the saved run and its statistics."""
