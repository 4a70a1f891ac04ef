"""The ground store's tree: its changes, quotas, size workers, delta propagator and validators."""
