"""All that is settled before a run starts: its settings, its schedule and the shape of its tiles."""
