"""The local stack: private servers and the services, as processes under one supervisor."""
