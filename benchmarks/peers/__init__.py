"""The same work written with other tools, as their own experts would write it."""
