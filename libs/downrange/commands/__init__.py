"""The declarations of all commands, in one module for each service. `Client.ask` calls any."""
