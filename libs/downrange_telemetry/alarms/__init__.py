"""What the alarms service and the gateway share: limits, judging by them, and stored alarms."""
