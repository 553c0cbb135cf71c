def adaptive(problem, count=6):
    raise NotImplementedError("being written")
