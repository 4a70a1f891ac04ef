"""What the planner and the gateway share: reading stored plans, and simulating them."""
