"""What the engines share: the session, starts and scaled local models."""
