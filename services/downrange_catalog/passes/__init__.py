"""The passes of played plans: following their events, and accounting for their volume."""
