"""`gbac create`: manifests for one client, or for a lockout."""
