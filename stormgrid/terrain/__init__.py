"""Where water flows, and what it carries there."""
