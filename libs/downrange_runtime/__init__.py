"""What every service needs: settings, logs, the bus, the database and health."""
