"""Sound in a fluid at rest: the modes of rooms, pipes and cavities."""
