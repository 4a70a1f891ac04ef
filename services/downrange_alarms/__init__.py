"""The alarms service: it checks what is stored against its limits, and keeps the alarms."""
