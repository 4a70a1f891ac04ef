"""The passes of played plans: hearing of them, and sending their volume."""
