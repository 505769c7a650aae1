"""The rows of `observe="skills"`: what describes a skill, in the same way on every system."""
